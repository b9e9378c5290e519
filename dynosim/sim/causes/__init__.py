"""Why an episode failed, worked out from the truth and the belief side by side."""
