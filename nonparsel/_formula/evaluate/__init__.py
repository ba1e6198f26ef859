"""An expression to stored code that is a function of one row, and its values."""
