"""The fields of a tested map in a result file.

They are listed here, so that renaming an attribute fails and cannot change the format.
"""

from typing import Any

from mne_lme.inference.shuffles.meld import MeldDetails
from mne_lme.results.storage.payloads import Payload, space_from_payload, space_to_payload
from mne_lme.results.tested.analysis import Analysis
from mne_lme.results.tested.tested_values import TestedValues

_MAPS = ("term", "stat", "effect", "p_values", "H0", "cluster_labels", "cluster_p_values")
_MELD = ("stable", "components", "singular_values", "component_t")
_ANALYSIS = (
    *("formula", "method", "correction", "stat_name", "df_num", "df_den", "alpha", "tail"),
    *("n_permutations", "exact", "seed", "units", "n_trials", "levels", "effect_label"),
    *("options", "notes", "versions", "groups", "trial_counts", "diagnostics"),
)


def to_payload(result: TestedValues) -> Payload:
    """Describe a tested map."""
    analysis = {name: getattr(result.analysis, name) for name in _ANALYSIS}
    analysis["seed"] = str(analysis["seed"])  # most JSON readers round a number past 53 bits
    return {name: getattr(result, name) for name in _MAPS} | {
        "space": space_to_payload(result.space),
        "analysis": analysis,
        "meld": result.meld and {name: getattr(result.meld, name) for name in _MELD},
    }


def from_payload(payload: Payload) -> dict[str, Any]:
    """Return the keywords that rebuild a tested map."""
    analysis, meld = {name: payload["analysis"][name] for name in _ANALYSIS}, payload["meld"]
    analysis |= {"seed": int(analysis["seed"]), "notes": tuple(analysis["notes"])}
    return {name: payload[name] for name in _MAPS} | {
        "space": space_from_payload(payload["space"]),
        "analysis": Analysis(**analysis),
        "meld": meld and MeldDetails(**{name: meld[name] for name in _MELD}),
    }
