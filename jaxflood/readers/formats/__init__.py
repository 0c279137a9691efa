"""One table reader for CSV, Excel, Parquet and frames. It knows no kind of table."""
