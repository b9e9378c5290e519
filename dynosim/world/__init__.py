"""Walls, occupancy grids and sensors."""
