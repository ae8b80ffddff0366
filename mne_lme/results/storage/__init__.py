"""Result files."""

from mne_lme.results.storage.hdf5 import damaged, read, write

__all__ = ["damaged", "read", "write"]
