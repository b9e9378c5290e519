"""Tables from text and Parquet: separators, headers, units and bad rows."""
