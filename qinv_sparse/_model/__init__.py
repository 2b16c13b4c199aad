"""The queueing-inventory model: its parts, transitions and measures."""
