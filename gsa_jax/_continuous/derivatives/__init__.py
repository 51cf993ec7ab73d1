"""Derivatives of a minimum by everything that defines the problem, from the implicit function theorem."""
