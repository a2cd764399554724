"""What a model looks at in a context: patterns and their fingerprints."""
