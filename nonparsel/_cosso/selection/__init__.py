"""The ways to choose terms, and to tune that choice."""
