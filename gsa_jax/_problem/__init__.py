"""What the user gives: checked, and turned into one function of a batch of flat vectors."""
