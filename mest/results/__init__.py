"""`Estimates`, and what follows from it. Internal; use the names in `mest`."""
