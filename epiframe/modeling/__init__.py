"""What users declare. Nothing here computes or draws."""
