"""Finding a root. `root.py` is the route, and `newton.py` the iteration."""
