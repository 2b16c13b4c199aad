"""Relative values, which solve Q·h = g − r, and what follows from them: slopes and proofs."""
