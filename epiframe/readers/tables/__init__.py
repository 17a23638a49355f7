"""Headings, labels and values, in a table of any layout."""
