"""Functions that JAX cannot trace: their workers, and the generators that wait for their values."""
