"""The score statistic and its null maps."""
