"""Maps of dynamics: how people move through each part of a place."""
