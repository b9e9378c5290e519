"""Task planning: goals chosen from the scene graph."""
