"""Expressions: their trees, their functions, and reading and writing them as text."""
