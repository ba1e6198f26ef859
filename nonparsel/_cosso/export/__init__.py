"""A fit's predictions outside Python: as a plain list of steps, and that as SQL."""
