"""Laws over time: of a stay, a cycle and a first passage, and the way to the steady state."""
