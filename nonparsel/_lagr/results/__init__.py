"""The result of either kind of LAGR, with its summary and maps."""
