"""The ways in which a table holds a contact matrix."""
