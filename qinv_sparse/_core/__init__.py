"""Pieces that know nothing of queues: errors, input fields, memory, compilation, small numerics."""
