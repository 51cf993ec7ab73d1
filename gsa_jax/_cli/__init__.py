"""The `gsa-jax` command."""
