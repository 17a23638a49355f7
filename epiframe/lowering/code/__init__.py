"""The routines that are compiled for a model, and what a solver needs to know about them."""
