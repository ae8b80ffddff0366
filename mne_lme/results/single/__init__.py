"""`LMMFit`: a model, fitted to one table."""
