"""How often the default intervals cover, and how often mest warns."""
