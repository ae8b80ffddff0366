"""Event codes: how they are spelled, and what their digits mean."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

from mne_lme.runtime.messages import listing, suggest

_SPELLING = re.compile(
    r"""(?:.*_:_)?            # A merged ERPLAB set puts the subject first: 01_:_30101
        (?:B[\d,\s]+\()?      # ERPLAB's bins: B1,5,6(30101)
        ["']?(?:S\s*)?        # BrainVision's stimulus marker: S30101, S 50
        (\d+)(?:\.0*)?        # A number that passed through a float: 30101.0
        ["']?\)?""",
    re.VERBOSE | re.IGNORECASE | re.ASCII,
)


def numbers_in(name: object) -> list[str]:
    """Return the digits of each different number that an event name spells."""
    matches = (_SPELLING.fullmatch(part.strip()) for part in str(name).split("/"))
    return list(dict.fromkeys(match.group(1) for match in matches if match))


def trigger_of(name: object) -> int | str:
    """Return the number that a raw trigger's name spells, or else the name itself."""
    numbers = numbers_in(name)
    return int(numbers[0]) if len(numbers) == 1 else str(name).strip()


@dataclass(frozen=True)
class CodeScheme:
    """What the digits of an event code mean.

    Parameters
    ----------
    digits : dict
        The fields from left to right, each with its number of digits.
    labels : dict
        For some fields, ``{number: label}``. A number without a label does not decode. A field
        without labels keeps its digits as text, such as ``"01"``.
    numeric : sequence of str
        The fields that are integers. ``presentation`` is one by default.
    triggers : dict
        For :func:`encode_events`: each raw trigger (a number or a name) with the code that it
        stands for, less the last field, which counts presentations.
    stimuli : sequence of int | None
        The only codes that exist, less the last field. None allows every combination.

    Examples
    --------
    >>> scheme = CodeScheme(
    ...     {"condition": 1, "word": 3, "presentation": 1},
    ...     labels={"condition": {1: "related", 2: "unrelated"}},
    ... )
    >>> scheme.decode("Stimulus/S20423")
    {'condition': 'unrelated', 'word': '042', 'presentation': 3}
    """

    digits: Mapping[str, int]
    labels: Mapping[str, Mapping[int, str]] = field(default_factory=dict, kw_only=True)
    numeric: Sequence[str] = field(default=("presentation",), kw_only=True)
    triggers: Mapping[Any, int] = field(default_factory=dict, kw_only=True)
    stimuli: Sequence[int] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        widths = self.digits.values() if isinstance(self.digits, Mapping) else ()
        if not widths or not all(isinstance(n, Integral) and int(n) > 0 for n in widths):
            raise ValueError(
                "digits must give each field its number of digits, such as {'emotion': 1, "
                f"'actor': 2, 'presentation': 2}}; got {self.digits!r}."
            )
        numeric = (self.numeric,) if isinstance(self.numeric, str) else tuple(self.numeric)
        for name in (*self.labels, *(name for name in numeric if name != "presentation")):
            if name not in self.digits:
                raise ValueError(f"{name!r} is not a field. {suggest(name, self.digits)}")
        stem = self.n_digits - list(widths)[-1]
        own = {
            "digits": dict(self.digits),
            "numeric": numeric,
            "labels": {
                name: {_whole(n, self.digits[name], name): text for n, text in labels.items()}
                for name, labels in self.labels.items()
            },
            "triggers": {
                trigger_of(trigger): _whole(code, stem, "a trigger's code")
                for trigger, code in self.triggers.items()
            },
        }
        if self.stimuli is not None:
            own["stimuli"] = tuple(_whole(code, stem, "a stimulus") for code in self.stimuli)
        for name, value in own.items():
            object.__setattr__(self, name, value)

    @property
    def n_digits(self) -> int:
        """The length of a code."""
        return sum(self.digits.values())

    def decode(self, name: str | int) -> dict[str, Any]:
        """Decode one event name.

        Parameters
        ----------
        name : str | int
            A code, in any spelling that :func:`decode_events` accepts.

        Returns
        -------
        dict
            The value of each field.
        """
        codes = codes_in(name, self)
        if len(codes) != 1:
            raise ValueError(f"{name!r} holds {len(codes)} codes of {self.n_digits} digits, not 1.")
        (code,) = codes
        values: dict[str, Any] = {}
        start = 0
        for column, width in self.digits.items():
            part, start = code[start : start + width], start + width
            if column in self.labels:
                if int(part) not in self.labels[column]:
                    raise ValueError(
                        f"The code {code} has {column} {part}, but the known ones are "
                        f"{listing(self.labels[column])}."
                    )
                values[column] = self.labels[column][int(part)]
            else:
                values[column] = int(part) if column in self.numeric else part
        if self.stimuli is not None and int(code[:-width] or 0) not in self.stimuli:
            raise ValueError(f"The code {code} starts with {code[:-width]}, which the key lacks.")
        return values


def _whole(value: Any, width: int, name: str) -> int:
    match = re.fullmatch(r"(\d+)(\.0*)?", str(value).strip(), re.ASCII)
    if not match or int(match.group(1)) >= 10**width:
        raise ValueError(f"{value!r} for {name} is not a whole number of at most {width} digits.")
    return int(match.group(1))


def codes_in(name: object, scheme: CodeScheme) -> list[str]:
    """Return the different codes of the scheme's length in an event name."""
    first, width = next(iter(scheme.digits.items()))
    codes = []
    for digits in numbers_in(name):
        code = str(int(digits)).zfill(scheme.n_digits)
        # Stored as a number, a first field of "01" arrives as "1". Only a label vouches for
        # that reading: otherwise any short trigger would pass for a code.
        lead = int(code[:width])
        lost_zeros = lead > 0 and lead in scheme.labels.get(first, ())
        if len(code) == scheme.n_digits and (len(digits) >= len(code) or lost_zeros):
            codes.append(code)
    return list(dict.fromkeys(codes))


FACES = CodeScheme(
    {"emotion": 1, "actor": 2, "presentation": 2},
    labels={"emotion": {3: "angry", 5: "fear", 6: "happy", 8: "neutral"}},
)
