"""A Markov chain that is stated as events over named variables."""
