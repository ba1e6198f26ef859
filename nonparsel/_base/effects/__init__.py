"""Contrasts, slopes and curves, as tables and as figures."""
