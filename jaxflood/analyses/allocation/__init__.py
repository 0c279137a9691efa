"""Which risks drive a return level, by the gradient of its estimate."""
