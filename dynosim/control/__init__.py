"""The Controller, which runs any local planner inside state prediction, recovery and a collision monitor."""
