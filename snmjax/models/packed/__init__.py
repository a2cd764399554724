"""Quantised models of any family, packed into few bits."""
