"""Statistics of a fitted model, for tables and maps alike."""
