"""Calling users' Python functions, and evaluating a lowered model outside the engine."""
