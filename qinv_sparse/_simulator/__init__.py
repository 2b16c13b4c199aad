"""The simulator. It states the model's rules again, and shares no transition code with the solvers."""
