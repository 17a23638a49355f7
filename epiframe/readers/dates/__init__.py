"""Where a table's times are, and what they mean."""
