"""What is checked before a run: numbers out of bounds, and ambiguities that are worth a warning."""
