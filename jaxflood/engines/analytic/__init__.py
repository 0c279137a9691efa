"""Return levels in closed form, from the law of the number of years that pass a loss."""
