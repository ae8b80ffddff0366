"""Trial counts, and what they do to a result."""
