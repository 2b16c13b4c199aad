"""Sweeps through any chain of events, along a variable in which all but a few moves run one way."""
