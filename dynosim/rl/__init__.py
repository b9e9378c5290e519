"""The environments for reinforcement learning, and the export of their policies."""
