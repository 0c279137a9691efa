"""The public pure functions. They check arrays, and hand them to the engines' own code."""
