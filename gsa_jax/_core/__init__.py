"""What every kind of problem shares: chains, what a method must supply, stopping rules and `next_stage`."""
