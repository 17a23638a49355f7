"""Machine code: generating it for a model, and building and caching it for the engine."""
