"""KenLM's binary files: queried where they lie, converted, and written."""
