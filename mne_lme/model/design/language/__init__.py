"""The formula language: text becomes a tree, which is evaluated on columns and never as code."""
