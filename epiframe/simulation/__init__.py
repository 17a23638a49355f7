"""Running one model: solvers, the simulator and its results."""
