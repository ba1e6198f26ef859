"""A fit's random effects and error covariance, and checks on them."""
