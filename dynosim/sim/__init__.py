"""The scenario schema and the episode loop."""
