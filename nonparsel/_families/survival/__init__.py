"""Times that may be censored."""
