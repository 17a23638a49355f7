"""The step-size study."""
