"""Intervals and tests, from a finished fit."""
