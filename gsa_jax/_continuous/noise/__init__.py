"""Searches of a noisy function, in which no old value holds a chain."""
