"""Standard errors, bands and effect sizes, from the scores that the test leaves."""
