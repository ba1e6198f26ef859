"""Terms as blocks of columns."""
