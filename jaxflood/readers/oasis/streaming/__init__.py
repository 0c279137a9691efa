"""From the tables of a run to batches of losses, with a row for each site in each event."""
