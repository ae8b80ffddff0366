"""The corrections by name. A new one is a subclass of `Correction`, and a line here."""

from mne_lme.inference.corrections import depth, maximum, pointwise, tfce
from mne_lme.inference.corrections.correction import Correction

CORRECTIONS: dict[str, type[Correction]] = {
    "tfce": tfce.TFCE,
    "cluster": maximum.ClusterMass,
    "depth": depth.ClusterDepth,
    "max": maximum.Maximum,
    "fdr": pointwise.FalseDiscoveryRate,
    "none": pointwise.Uncorrected,
}
