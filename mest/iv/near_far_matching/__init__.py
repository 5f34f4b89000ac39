"""Near-far matching (Baiocchi, Small, Lorch and Rosenbaum, 2010)."""
