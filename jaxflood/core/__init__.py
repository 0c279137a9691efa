"""Pure JAX functions on pytrees. Nothing here reads a file or draws."""
