"""The engine: arrays only. It knows nothing of names, dates or tables."""
