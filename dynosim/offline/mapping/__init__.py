"""`dynosim map`: a map, a trajectory and people's tracks from a real robot's log."""
