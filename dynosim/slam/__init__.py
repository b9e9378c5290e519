"""Estimates the robot's pose, the people and the map. `tracking` builds on `detection` and `mapping`."""
