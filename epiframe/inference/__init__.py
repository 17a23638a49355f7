"""From data to estimates: observations, the likelihood, fits and posteriors."""
