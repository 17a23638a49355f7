"""Samples any posterior on unbounded coordinates. It knows nothing of models."""
