"""Open a saved result of any kind."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

from mne_lme.results import storage
from mne_lme.results.fitted import fit_record
from mne_lme.results.fitted.massfit import MassFit
from mne_lme.results.single import fit_fields
from mne_lme.results.single.lmmfit import LMMFit
from mne_lme.results.storage.payloads import Payload
from mne_lme.results.tested import map_fields
from mne_lme.results.tested.statmap import StatMap
from mne_lme.results.tested.statmaps import StatMaps


def _stat_map(payload: Payload) -> StatMap:
    return StatMap(**map_fields.from_payload(payload))


def _stat_maps(payload: Payload) -> StatMaps:
    return StatMaps(zip(payload["names"], map(_stat_map, payload["maps"]), strict=True))


_BUILDERS: dict[str, Callable[[Payload], Any]] = {
    "StatMap": _stat_map,
    "StatMaps": _stat_maps,
    "MassFit": lambda payload: MassFit(fit_record.from_payload(payload)),
    "LMMFit": lambda payload: LMMFit(**fit_fields.from_payload(payload)),
}


def read_result(path: str | os.PathLike) -> Any:
    """Read a result that its ``save`` method wrote.

    Nothing in the file is unpickled, imported or run as code.

    Parameters
    ----------
    path : path-like
        The file.

    Returns
    -------
    StatMap | dict of StatMap | MassFit | LMMFit
        The result, as it was saved. A map from a file of format version 1 has all that it had
        then. It lacks standard errors and what follows from them, and says so when asked.

    Raises
    ------
    ValueError
        If the file is truncated or damaged, is not a result, or comes from a newer version.
    """
    kind, payload = storage.read(path)
    if kind not in _BUILDERS:
        raise ValueError(
            f"{path} holds a result of the kind {kind!r}, probably from a newer mne-lme. Upgrade "
            "mne-lme to open it."
        )
    try:
        return _BUILDERS[kind](payload)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise storage.damaged(path, f"a field is missing or wrong: {error}") from error
