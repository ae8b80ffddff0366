"""Each subject's recordings, matched and pooled."""
