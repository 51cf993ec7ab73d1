"""Chains, and the walk that moves them: on coordinates, spins and orders."""
