"""Step 2: places on a map, and what is measured there."""
