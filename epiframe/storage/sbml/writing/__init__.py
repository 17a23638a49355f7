"""SBML out: a model is lowered as for a run, and its graphs and rules are written out."""
