"""The records passed between stages, geometry and errors."""
