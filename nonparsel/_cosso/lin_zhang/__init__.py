"""The one-step and the exact estimator of Lin and Zhang (2006)."""
