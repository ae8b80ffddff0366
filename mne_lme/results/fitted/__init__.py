"""`MassFit`: a model, fitted at every feature."""
