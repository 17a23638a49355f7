"""What is kept on disk: experiment stores, and whatever an earlier format wrote."""
