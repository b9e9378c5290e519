"""The tracker: a sliding-window factor graph, Kalman filters and data association."""
