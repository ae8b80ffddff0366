"""Step 6: the facts in words."""
