"""Return levels from replicates of every year, drawn from the bounds or claim by claim."""
