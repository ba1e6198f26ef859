"""Any container to columns, with one dtype for each kind."""
