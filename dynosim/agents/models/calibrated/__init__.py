"""A crowd model fitted to recordings of real pedestrians."""
