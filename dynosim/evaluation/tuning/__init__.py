"""`dynosim tune`: a search for the scenario settings with the lowest cost."""
