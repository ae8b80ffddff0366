"""Averages of subjects and of groups."""
