"""Figures: tables in, Axes out. No global style is changed."""
