"""Records with a document in one field: JSON Lines, tables, and data in memory."""
