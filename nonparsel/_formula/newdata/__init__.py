"""New rows, and changed copies of the fitted ones, read by the fit's rules."""
