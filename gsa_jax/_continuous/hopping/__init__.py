"""Basin hopping: annealing over the minima at which descents end."""
