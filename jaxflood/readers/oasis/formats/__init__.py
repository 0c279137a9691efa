"""How Oasis stores records, in binary, CSV, Parquet and JSON, and how they are checked."""
