"""From any null maps to corrected p-values."""
