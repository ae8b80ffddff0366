"""The repeated-measures ANOVA."""
