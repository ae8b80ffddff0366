"""Event codes, their keys and raw triggers."""
