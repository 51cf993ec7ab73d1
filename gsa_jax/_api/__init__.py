"""The entry points, and the one place that decides which kind of problem a call poses."""
