"""What every model and every result is, and checks on their options."""
