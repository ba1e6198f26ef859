"""LAGR with one bandwidth: a fit in each window, and its bootstrap."""
