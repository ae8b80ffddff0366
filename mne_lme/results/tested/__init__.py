"""`StatMap`: a term, tested at every feature."""
