"""Step 1: MNE objects, event codes and files become trials."""
