"""COSSO where rows depend on each other: groups, time and random effects."""
