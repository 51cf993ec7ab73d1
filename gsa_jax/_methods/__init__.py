"""The methods. Each is a draw and a learn, with a walk between them."""
