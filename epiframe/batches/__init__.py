"""Many runs of one scenario with other numbers: in lanes, in chunks, on threads or executors."""
