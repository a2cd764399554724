"""The model families, a package each, and what they share."""
