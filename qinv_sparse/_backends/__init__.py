"""The solution methods, their common protocol, and the choice between them."""
