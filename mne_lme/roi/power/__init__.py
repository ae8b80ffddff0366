"""Simulations of power and of lost trials."""
