"""Nonparametric regression with variable selection."""
