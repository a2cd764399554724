"""KenLM's binary files, queried where they lie. docs/from-kenlm.md lists the kinds."""
