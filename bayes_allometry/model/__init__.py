"""Model files: quantities, formulas, priors and the order of the graph."""
