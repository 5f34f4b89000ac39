"""Synthetic estimation of the complier effect (Agniel, Han and Cefalu)."""
