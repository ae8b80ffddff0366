"""The default method: sign flips of the scores of whole subjects and items."""
