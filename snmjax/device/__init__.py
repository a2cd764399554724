"""Fingerprints and look-up as pure JAX functions, for the families' definitions."""
