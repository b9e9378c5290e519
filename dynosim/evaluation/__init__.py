"""Metrics, the parallel runner and reports."""
