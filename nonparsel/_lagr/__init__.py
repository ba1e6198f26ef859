"""Local adaptive grouped regularization: coefficients that vary, or are zero."""
