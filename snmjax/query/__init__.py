"""The query engine: a state, and advancing it by words. See docs/engine.md."""
