"""B for each kind of dependence between rows, and the jackknife."""
