"""From a psi and data to a result. Internal; use the names in `mest`."""
