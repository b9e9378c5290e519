"""Static plots, with matplotlib."""
