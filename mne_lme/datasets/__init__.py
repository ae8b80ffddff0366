"""Simulated and public data sets."""

from mne_lme.datasets.erpcore import fetch_erpcore_p3
from mne_lme.datasets.faces import simulate_faces
from mne_lme.datasets.heise import simulate_heise
from mne_lme.datasets.nielson import Detection, score_detection, simulate_meld

__all__ = [
    "Detection",
    "fetch_erpcore_p3",
    "score_detection",
    "simulate_faces",
    "simulate_heise",
    "simulate_meld",
]
