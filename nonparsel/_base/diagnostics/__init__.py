"""Checks of a fit's data that end in a note."""
