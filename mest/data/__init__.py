"""Tables and files to row blocks. Internal; use the names in `mest`."""
