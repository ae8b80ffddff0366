"""The published methods, which shuffle single trials."""
