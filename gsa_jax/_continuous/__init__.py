"""Searches of a box of real coordinates: the paper's chains, descents and islands."""
