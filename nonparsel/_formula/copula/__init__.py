"""The predictors' joint law, from which gaps are filled. It knows no response."""
