"""`dynosim track`: the tracker on recorded detections, scored against the ground truth."""
