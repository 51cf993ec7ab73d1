"""NumPy code, traced by JAX."""
