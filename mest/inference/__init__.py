"""Fitting, results and inference. Internal; use the names in `mest`."""
