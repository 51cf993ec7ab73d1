"""Local descents from the annealed points, and derivatives at the minimum."""
