"""Fits: the loss of some residuals, Levenberg and Marquardt's steps, and uncertainties."""
