"""Local constant and local linear fits with a product kernel."""
