"""Forecasts, and how they are scored."""
