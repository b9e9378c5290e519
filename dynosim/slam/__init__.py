"""The tracker: a sliding window, data association and motion priors."""
