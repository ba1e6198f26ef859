"""Compiled inner loops, on plain arrays and without the GIL."""
