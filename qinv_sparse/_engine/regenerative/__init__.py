"""Chains with a `Delay`, as Markov regenerative processes: the future forgets the past whenever a clock starts."""
