"""The cycle-time law and the simulator."""
