"""A scale for each coefficient: random surfaces, whose variances REML chooses."""
