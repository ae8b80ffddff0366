"""One design, many responses: the mixed-model solver."""
