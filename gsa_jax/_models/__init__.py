"""Problems on spins, orders and states of the user's own."""
