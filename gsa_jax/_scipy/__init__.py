"""SciPy's `dual_annealing` interface, as an arrangement of the same solver."""
