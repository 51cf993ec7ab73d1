"""`gsa-jax bench`."""
