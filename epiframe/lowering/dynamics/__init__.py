"""A model's own parts as graphs: where they lie in memory, its parameters and its flows."""
