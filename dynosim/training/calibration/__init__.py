"""Fitting the calibrated crowd to recordings, and comparing crowd models with them."""
