"""Quadratic models on binary variables: their statement, their files and their walk."""
