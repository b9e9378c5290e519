"""The scene graph, and all that keeps it true."""
