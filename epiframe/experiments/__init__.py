"""Scenarios compared: experiments, samples, costs, optimisation and sensitivity."""
