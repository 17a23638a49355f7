"""Reading the files that agencies and spreadsheets write."""
