"""Pictures of episodes and routes."""
