"""Learning: the Gymnasium environment, datasets, networks and their export."""
