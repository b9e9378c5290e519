"""Simulated and replayed crowds, and the robot's body."""
