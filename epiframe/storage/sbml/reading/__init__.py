"""SBML in: XML is screened, read as a system of equations, and then given a model's parts."""
