"""The numerical core: JAX on plain arrays. Internal; use the names in `mest`."""
