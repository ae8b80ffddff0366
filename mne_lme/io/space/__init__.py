"""The feature space: a map's axes, sensors and neighbours."""

from mne_lme.io.space.feature_space import FeatureSpace, Sources

__all__ = ["FeatureSpace", "Sources"]
