"""Spins, tours, orders and states of the user's own."""
