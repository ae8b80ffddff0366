"""Results as sections of an `mne.Report`."""
