"""Many runs at once: experiments, step sizes, searching and fitting."""
