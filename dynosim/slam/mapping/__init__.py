"""Lidar SLAM and localisation: scan matching, submaps, loop closure and occupancy grids."""
