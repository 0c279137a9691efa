"""From files and frames to a model, or a summary."""

# Each reader's class. The first that recognises the input reads it.
READERS = [
    "jaxflood.readers.oasis.reader:RunDirectory",
    "jaxflood.readers.saved:SavedSummaries",
    "jaxflood.readers.loss_tables.by_period:DamageByPeriod",
    "jaxflood.readers.loss_tables.reader:LossTables",
    "jaxflood.readers.oed.reader:HazardTablesWithAccounts",
    "jaxflood.readers.hazard.reader:HazardTables",
]
