"""Restarts: a descent from every start, with no jumps."""
