"""From data to estimates: observations, the likelihood and fits."""
