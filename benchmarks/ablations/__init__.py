"""What each mechanism of the default is worth."""
