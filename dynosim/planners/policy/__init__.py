"""Learned policies as planners: what they observe, how they act, and their files."""
