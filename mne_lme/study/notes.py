"""Warnings given while data are read, which a result keeps."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from mne_lme.runtime import messages

_notes: ContextVar[list[str] | None] = ContextVar("notes", default=None)


def warn(message: str) -> None:
    """Give a warning, and add it to the notes that are being taken."""
    if (notes := _notes.get()) is not None:
        notes.append(message)
    messages.warn(message)


@contextmanager
def taking_notes() -> Iterator[list[str]]:
    """Gather this thread's warnings, whatever the user's warning filters let through."""
    notes: list[str] = []
    token = _notes.set(notes)
    try:
        yield notes
    finally:
        _notes.reset(token)
