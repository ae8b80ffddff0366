"""Whose recording an input is, and how messages name it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Origin:
    """A subject's label, None for a lone object, and any ``session``, ``task`` and ``run``."""

    subject: object = None
    parts: Mapping[str, str] = field(default_factory=dict)


def who(origin: object) -> str:
    """Name a recording or a subject in a message."""
    if not isinstance(origin, Origin):
        return "the data" if origin is None else f"subject {str(origin)!r}"
    parts = ", ".join(f"{name} {value}" for name, value in origin.parts.items())
    return who(origin.subject) + (f" ({parts})" if parts else "")
