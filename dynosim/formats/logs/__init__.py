"""Robots' logs: CARMEN, ROS bags, sensor logs and pose files."""
