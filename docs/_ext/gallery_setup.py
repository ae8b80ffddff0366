"""What the tutorials find when sphinx-gallery runs them."""

import os
from pathlib import Path

import mne
from page_examples import strict_warnings

from mne_lme.datasets import fetch_erpcore_p3


def has_erpcore() -> bool:
    """Point the loader at the tests' copy of ERP CORE, if any; tell whether a whole copy exists."""
    if folder := os.environ.get("MNE_LME_TEST_DATA"):
        os.environ["MNE_DATASETS_LME_ERPCORE_PATH"] = str(Path(folder, "erpcore_p3").resolve())
    try:
        fetch_erpcore_p3(download=False, verbose=False)
    except FileNotFoundError:
        return False
    return True


def reset(gallery_conf: dict, fname: str | None) -> None:
    """Start a tutorial at MNE's default logging level, and fail it on a warning from a model."""
    mne.set_log_level("INFO")
    strict_warnings()
