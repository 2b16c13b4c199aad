"""Many solves at once: sweeps, optimisation and backend comparison."""
