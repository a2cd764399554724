"""The distributions that the gate mixes."""
