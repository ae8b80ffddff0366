"""Step 7: the facts as figures."""
