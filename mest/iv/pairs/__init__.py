"""Near-far matching."""
