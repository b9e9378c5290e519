"""Crowd models, which turn desired velocities into motion."""
