"""Renders frames as images. Needs no window."""
