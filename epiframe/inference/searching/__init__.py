"""The maximum-likelihood estimate: finding it, and how far to trust it."""
