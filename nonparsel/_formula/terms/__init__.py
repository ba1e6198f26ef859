"""A tree and a table to variables, terms and random effects."""
