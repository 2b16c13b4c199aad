"""One iteration for every steady state, over sweeps that the laws over time use too."""
