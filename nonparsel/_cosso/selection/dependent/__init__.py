"""The search where rows are grouped or serial."""
