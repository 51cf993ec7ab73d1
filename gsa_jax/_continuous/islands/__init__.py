"""Islands of chains that share a temperature, a jump shape and good coordinates."""
