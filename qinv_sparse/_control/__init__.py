"""The best policy, by policy iteration on relative values."""
