"""One object, a list or a dict, of Epochs or of paths, as labelled subjects."""

from __future__ import annotations

import itertools
import os
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence, Set, ValuesView
from numbers import Integral
from pathlib import Path
from typing import Any

import mne
import pandas as pd

from mne_lme.io.recordings.eeglab import read_eeglab
from mne_lme.io.recordings.origins import who
from mne_lme.runtime.messages import listing, logger

_ENDING = re.compile(r"([-_]epo)?\.(fif|fif\.gz|set)$", re.IGNORECASE)


def is_path(item: object) -> bool:
    """Tell whether an item names a file."""
    return isinstance(item, str | os.PathLike)


def is_source_estimate(item: object) -> bool:
    """Tell whether an item is any of MNE's source estimates, which share no public base."""
    return hasattr(item, "vertices") and hasattr(item, "tstep")


def _gathered(inst: Any) -> Any:
    """Make a list of what ``Path.glob`` or ``dict.values`` gives."""
    if isinstance(inst, Iterator | Set | ValuesView) and not hasattr(inst, "events"):
        remaining = iter(inst)
        first = list(itertools.islice(remaining, 1))
        if first and is_source_estimate(first[0]):
            return itertools.chain(first, remaining)  # They may not fit in memory together.
        items = [*first, *remaining]
        # A folder lists its files in no fixed order, and one seed must give one result.
        return sorted(items, key=str) if all(map(is_path, items)) else items
    return inst


def label_subjects(inst: Any) -> list[tuple[object, Any]]:
    """Pair each subject's object or path with its label."""
    # R puts the formula first. A file's name may hold a "~", but hardly a random term as well.
    if isinstance(inst, str) and "~" in inst and "|" in inst and not os.path.exists(inst):
        raise TypeError(f"The data come first, and the formula second; got {inst!r} as the data.")
    inst = _gathered(inst)
    pairs: list[tuple[object, Any]]
    if not isinstance(inst, Mapping | list | tuple):
        return [(None, inst)]
    if not inst:
        raise ValueError(
            f"The {type(inst).__name__} of subjects is empty. If it came from a search for files, "
            "check the folder and the pattern."
        )
    if isinstance(inst, Mapping):
        pairs = [(k if isinstance(k, Integral) else str(k), item) for k, item in inst.items()]
    elif is_source_estimate(inst[0]):
        return [(None, inst)]
    elif all(is_path(item) for item in inst):
        pairs = list(zip(_labels_from_paths([Path(item) for item in inst]), inst, strict=True))
        logger.info(f"Subjects, from the file names: {listing(label for label, _ in pairs)}")
    else:
        own = [_own_label(item) for item in inst]
        # One label in all of them tells nothing, and may be a slip that pooling points out.
        named = None not in own and len(set(own)) > 1
        pairs = list(zip(own if named else range(len(inst)), inst, strict=True))
    _check_once([Path(item).expanduser().resolve() for _, item in pairs if is_path(item)])
    return pairs


def _own_label(item: object) -> object:
    """Return the one subject that an item's metadata names, if there is one."""
    table = getattr(item, "metadata", None)
    if not isinstance(table, pd.DataFrame) or list(table).count("subject") != 1:
        return None
    found = table["subject"].drop_duplicates()
    return found.tolist()[0] if len(found) == 1 and found.notna().all() else None


def _check_once(files: Sequence[Path]) -> None:
    """Refuse a list that would count some trials twice."""
    for file in files:
        if files.count(file) > 1:
            raise ValueError(f"The file {file} is given twice. Give each file once.")
        first = re.sub(r"(?<=epo)-\d+(?=\.fif)", "", file.name)
        first = re.sub(r"_split-\d+_", "_split-01_", first)
        if first != file.name and file.with_name(first) in files:
            raise ValueError(
                f"{file} continues {first}, and MNE reads it along with that file. Give only the "
                "first part of a split file."
            )


def _labels_from_paths(paths: Sequence[Path]) -> list[str]:
    """Take BIDS's ``sub-`` entity, or else the words in which the names differ."""
    found = [re.search(r"(?<![A-Za-z0-9])sub-[A-Za-z0-9]+", path.name) for path in paths]
    if all(found):
        return [match.group() for match in found if match]
    names = [_ENDING.sub("", path.name) for path in paths]
    if len(set(names)) < len(names):
        names = [str(path.absolute()) for path in paths]
    words = [re.split(r"([-_./\\ ])", name) for name in names]
    for end in (-1, 0) if len(paths) > 1 else ():
        while all(len(parts) > 1 and parts[end] == words[0][end] for parts in words):
            for parts in words:
                parts.pop(end)
    return ["".join(parts) for parts in words]


def read_file(path: str | os.PathLike) -> mne.BaseEpochs:
    """Open a FIF epochs file without loading it, or read an epoched EEGLAB file."""
    file = Path(path).expanduser()
    if not file.exists():
        raise FileNotFoundError(
            f"The file {file} does not exist. Give the path of a FIF or EEGLAB epochs file, or a "
            "list of such paths."
        )
    name = file.name.lower()
    if file.is_dir() or not name.endswith((".fif", ".fif.gz", ".set")):
        raise ValueError(
            f"{file} is not a FIF epochs file (-epo.fif) or an epoched EEGLAB file (.set). Read "
            "other formats with MNE, and pass the Epochs."
        )
    try:
        if name.endswith(".set"):
            return read_eeglab(file)
        # Neither the file's name nor the way that MNE calls pandas is the user's concern.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            epochs = mne.read_epochs(file, preload=False, verbose="error")
        if len(epochs):
            epochs.get_data(item=slice(-1, None), verbose="error")  # Fails if it was cut short.
        return epochs
    except (Warning, MemoryError):
        raise
    except Exception as error:  # A damaged file fails in many ways inside the readers.
        raise ValueError(
            f"{file} could not be read as epochs ({error}). It may be damaged, or hold a "
            "continuous recording, which has to be cut into epochs first."
        ) from error


def as_epochs(subject: object, item: Any) -> Any:
    """Open a path, and pass on any object that has events and metadata."""
    if is_path(item):
        return read_file(item)
    if not (hasattr(item, "events") and hasattr(item, "metadata")):
        raise TypeError(
            f"Expected Epochs, EpochsTFR, EpochsSpectrum or a path for {who(subject)}; got "
            f"{type(item).__name__}."
        )
    return item


def _copies(inst: Any) -> Iterator[tuple[object, Any]]:
    for subject, item in label_subjects(inst):
        epochs = as_epochs(subject, item)
        if epochs is item:
            epochs = epochs.copy()
        elif subject is not None and "subject" not in (table := own_metadata(epochs)):
            # A list of Epochs would not remember the names of its files.
            set_metadata(epochs, table.assign(subject=subject))
        yield subject, epochs


def map_copies(inst: Any, change: Callable[[object, Any], Any]) -> Any:
    """Apply ``change(subject, copy)`` to each subject; return the same kind of container."""
    inst = _gathered(inst)
    changed = [change(subject, epochs) for subject, epochs in _copies(inst)]
    if isinstance(inst, Mapping):
        return dict(zip(inst, changed, strict=True))
    return changed if isinstance(inst, list | tuple) else changed[0]


def own_metadata(epochs: Any) -> pd.DataFrame:
    """Copy the metadata, indexed by position; it has no columns if there is none."""
    if epochs.metadata is None:
        return pd.DataFrame(index=pd.RangeIndex(len(epochs.events)))
    return epochs.metadata.reset_index(drop=True).copy()


def set_metadata(epochs: Any, table: pd.DataFrame) -> None:
    """Replace the metadata without MNE's line of log for each subject."""
    with mne.use_log_level("warning"):
        epochs.metadata = table
