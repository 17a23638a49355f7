"""What a model implies without being run: reproduction numbers and equilibria."""
