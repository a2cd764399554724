"""From bytes to events: reading, tokenisers, the vocabulary and corpora."""
