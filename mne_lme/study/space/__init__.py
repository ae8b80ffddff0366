"""The feature space: a map's axes, sensors and neighbours."""

from mne_lme.study.space.feature_space import FeatureSpace, Sources

__all__ = ["FeatureSpace", "Sources"]
