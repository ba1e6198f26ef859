"""A formula's text to a tree, and R's spellings to Python. It sees no data."""
