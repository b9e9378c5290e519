"""Other people's files, to and from core records."""
