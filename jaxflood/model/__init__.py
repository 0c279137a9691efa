"""What a reader produces: an event set, a portfolio, its rows of losses, and their provenance."""
