"""Step 5: what a result found, worked out once for every text, table and figure."""
