"""The mind on a real robot's log: the map, the people, and their scores."""
