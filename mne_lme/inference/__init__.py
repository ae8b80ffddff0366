"""Step 4: null maps, and the corrections that turn them into p-values."""
