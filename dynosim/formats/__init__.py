"""File formats, to and from core records."""
