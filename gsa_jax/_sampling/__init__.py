"""Population annealing: samples in proportion to exp(-fun / temperature), and the mean of that weight."""
