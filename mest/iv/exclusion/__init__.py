"""Data-driven exclusion of non-compliers (Liu, Lawlor, Ungar and Kording)."""
