"""What the command returns to the shell."""

SUCCESS = 0
FAILURE = 1  # No finite point was found, or the target was missed.
MISTAKE = 2  # In the command or the function.
INTERRUPTED = 130
