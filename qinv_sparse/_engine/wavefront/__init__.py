"""The sweep of the paper's model: by substitution, with the unbounded queue held at a few nodes."""
