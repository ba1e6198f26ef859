"""The columns of curves, surfaces, lines and factors. It knows no response."""
