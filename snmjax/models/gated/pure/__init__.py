"""The gated SNM in JAX: its equation, and a file for each kind of channel."""
