"""The mind on recorded data: `map`, `track` and `forecast`."""
