"""How often the plain call is right, and how often it wrongly says that it is."""
