"""From a formula and a table to an immutable design."""
