"""Step 3: a formula is read, fitted and summed up."""
