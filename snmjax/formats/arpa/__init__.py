"""ARPA files: back-off models as text. See docs/arpa.md."""
