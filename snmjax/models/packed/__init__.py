"""Quantised models of any family, packed into few bits."""

STORED = {
  "model": "model.Packed",
  "integers": "model.Integers",
  "floats": "model.Floats",
}
