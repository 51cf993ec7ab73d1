"""What a run returns, and how it is built, listed and stored."""
