"""Local descents: their kernel, their optimizers and their slopes."""
