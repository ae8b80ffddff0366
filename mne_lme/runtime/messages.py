"""The log, progress bars, and the wording that error messages share."""

import difflib
import logging
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import TypeVar

T = TypeVar("T")

# A child of MNE's logger, so that verbose= and mne.set_log_level govern it.
logger = logging.getLogger("mne.lme")


def progress(items: Iterable[T], total: int, label: str) -> Iterator[T]:
    """Show a bar once the work has lasted a second, unless logging is quieter than INFO."""
    rest = iter(items)
    # The first item may wait for the compiler, which would spoil the forecast.
    yield from islice(rest, 1)
    if logger.isEnabledFor(logging.INFO):
        from tqdm import tqdm

        rest = iter(tqdm(rest, label, total, leave=False, initial=1, delay=1.0))
    yield from rest


def suggest(name: object, choices: Iterable[object]) -> str:
    """Return a sentence that offers the choices nearest to a name that was not found."""
    names = list(dict.fromkeys(map(str, choices)))
    by_lower = {choice.lower(): choice for choice in names}
    near = difflib.get_close_matches(str(name).lower(), by_lower, n=3)
    if near:
        return f"Did you mean {' or '.join(repr(by_lower[match]) for match in near)}?"
    return f"The choices are {listing(names)}."


def listing(items: Iterable[object], most: int = 12) -> str:
    """Quote the first few items and count the rest."""
    names = [repr(str(item)) for item in items]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def check_option(name: str, value: object, choices: Iterable[object]) -> None:
    """Refuse an option's value unless it is one of the choices."""
    allowed = list(choices)
    if value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}.")
