"""Annealing over local minima: each chain slides downhill, is judged there, and jumps."""
