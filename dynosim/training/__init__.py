"""Datasets, crowd calibration and networks. No other package imports torch."""
