"""Opens and writes KenLM's binary files, whose layout is in `models/kenlm/`."""
