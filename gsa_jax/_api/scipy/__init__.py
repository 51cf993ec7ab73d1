"""SciPy's `dual_annealing` and `curve_fit`, as arrangements of the same solver."""
