"""Estimate how noisy each subject or trial is, and weight the trials by it."""
