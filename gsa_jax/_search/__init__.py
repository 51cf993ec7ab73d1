"""Pure functions that start, advance and polish blocks of chains."""
