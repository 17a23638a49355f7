"""Models as files: `save` and `load`, and epiframe's own JSON format."""
