"""Count tables: one builder and one look-up for every family."""
