"""The result, and the parts that it holds."""
