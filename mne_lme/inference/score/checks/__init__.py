"""Warnings of what makes the test unsafe."""
