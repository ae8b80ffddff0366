"""From event codes and tags to metadata."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from mne.utils import verbose

from mne_lme.runtime.arguments import fill_doc
from mne_lme.runtime.history import did, warn
from mne_lme.runtime.messages import check_option, listing
from mne_lme.study.events.codes import CodeScheme, codes_in
from mne_lme.study.events.keys import as_scheme
from mne_lme.study.events.tags import Tags
from mne_lme.study.history import keeps_history
from mne_lme.study.recordings.copies import map_copies
from mne_lme.study.recordings.origins import Origin, event_names, who
from mne_lme.study.recordings.subjects import own_metadata, set_metadata
from mne_lme.study.tables.erplab import without_empty_bins

_CODE_COLUMNS = ("binlabel", "code", "event")


@keeps_history
@verbose
@fill_doc
def decode_events(
    inst: Any,
    *,
    key: str | os.PathLike | pd.DataFrame | CodeScheme | None = None,
    tags: Sequence[str] | Mapping[str, Sequence[str]] | None = None,
    unknown: str = "raise",
    verbose: bool | str | int | None = None,
) -> Any:
    """Turn event codes, or the tags in event names, into metadata.

    Codes are read from the names of events, as their integer ids differ from file to file.
    ``30101``, ``30101.0``, ``Stimulus/S30101``, ``B1,5,6(30101)``, ``fix/B6(30101)/resp`` and
    ``01_:_30101`` are all the same code. Epochs of other events are left out, with a warning
    that counts them.

    Parameters
    ----------
    inst : mne.Epochs | path-like | list | dict | pandas.DataFrame
        Epochs (or ``EpochsTFR``, ``EpochsSpectrum``) or the path of an epochs file, or a list or
        ``{subject: Epochs}`` dict of them, in which a subject may have a list of runs. Or a table
        with the codes in a column ``binlabel`` (an ERPLAB export), ``code`` or ``event``.
    key : path-like | pandas.DataFrame | CodeScheme | None
        A mapping key (see :func:`read_key`) or a code scheme. By default, digit 1 is the emotion
        (3 angry, 5 fear, 6 happy, 8 neutral), digits 2-3 the actor and digits 4-5 the
        presentation.
    tags : list of str | dict | None
        In place of a key, split names such as ``valid/left``. ``["validity", "side"]`` names a
        column for each place. ``{"side": ["left", "right"]}`` finds each column's levels wherever
        they stand, and ignores other tags; the first level is the reference.
    unknown : "raise" | "drop"
        Whether a code of the right length that the key lacks, or a name that does not fit
        ``tags``, is an error or is left out.
    %(verbose)s

    Returns
    -------
    mne.Epochs | list | dict | pandas.DataFrame
        Copies, in the same kind of container, with a column for each field: by default
        ``emotion`` and ``actor`` as text and ``presentation`` as an integer. An ERPLAB export
        also gains ``subject``, and paths give ``subject``, ``session``, ``task`` and ``run``.
        An Evoked becomes Epochs with one row.
    """
    check_option("unknown", unknown, ("raise", "drop"))
    if key is not None and tags is not None:
        raise ValueError("Pass key= for codes or tags= for tags. For both, decode twice.")
    decoder = _Decoder(as_scheme(key) if tags is None else Tags(tags), unknown)
    if isinstance(inst, pd.DataFrame):
        decoded = decoder.table(without_empty_bins(inst))
    else:
        decoded = map_copies(inst, decoder.epochs)
    decoder.report()
    return decoded


class _Decoder:
    """Decodes subject after subject, and keeps count for a single warning at the end."""

    def __init__(self, scheme: CodeScheme | Tags, unknown: str) -> None:
        self.scheme = scheme
        self.unknown = unknown
        self.left_out: Counter[str] = Counter()
        self.replaced: set[str] = set()
        self.decoded: dict[str, None] = {}
        self.total = 0
        self.wanted = (
            "tags that fit"
            if isinstance(scheme, Tags)
            else f"known code of {scheme.n_digits} digits"
        )

    def epochs(self, origin: Origin, epochs: Any) -> Any:
        names = event_names(epochs)
        kept, fields = self._fields(names, "Epoch", who(origin))
        if len(kept) < len(names):
            epochs = epochs[kept]
        set_metadata(epochs, self._beside(own_metadata(epochs), fields))
        return epochs

    def table(self, table: pd.DataFrame) -> pd.DataFrame:
        columns = {str(name).casefold(): name for name in table.columns}
        sources = [columns[name] for name in _CODE_COLUMNS if name in columns]
        source = next((s for s in sources if self._fits(table[s])), sources[0] if sources else None)
        if source is None:
            raise ValueError(
                f"The table has no column of codes; it has {listing(table.columns)}. Name that "
                f"column one of {listing(_CODE_COLUMNS)}."
            )
        names = [str(name) for name in table[source]]
        kept, fields = self._fields(names, "Row", "the table")
        table = table.iloc[kept].reset_index(drop=True)
        if "subject" not in table:
            if all("_:_" in names[row] for row in kept):
                table.insert(0, "subject", [names[row].rpartition("_:_")[0] for row in kept])
            elif "erpset" in columns and table[columns["erpset"]].notna().all():
                table.insert(0, "subject", table[columns["erpset"]])
        return self._beside(table, fields)

    def _fits(self, names: pd.Series) -> bool:
        if isinstance(self.scheme, Tags):
            return any("/" in str(name) for name in names.unique())
        return any(codes_in(name, self.scheme) for name in names.unique())

    def report(self) -> None:
        if isinstance(self.scheme, Tags) and (doubt := self.scheme.doubt(self.decoded)):
            warn("reading", doubt)
        if self.left_out:
            did("Any epochs of events outside the design were left out.")
            counts = ", ".join(f"{name!r} ({n})" for name, n in self.left_out.most_common(8))
            more = ", ..." if len(self.left_out) > 8 else ""
            warn(
                "left out",
                f"{self.left_out.total()} of {self.total} trials have no {self.wanted} "
                f"and were left out: {counts}{more}.",
            )
        if self.replaced:
            warn(
                "reading",
                f"The decoded {listing(sorted(self.replaced))} replaced other values in the copy.",
            )

    def _fields(
        self, names: Sequence[str], unit: str, owner: str
    ) -> tuple[np.ndarray, pd.DataFrame]:
        """Return the positions of the trials that decode, and their fields."""
        known: dict[str, dict[str, Any] | None] = {}
        for index, name in enumerate(names):
            if name not in known:
                known[name] = self._decode(name, f"{unit} {index} (counting from 0) of {owner}")
        kept = [index for index, name in enumerate(names) if known[name]]
        if names and not kept:
            remedy = "Correct tags=."
            if isinstance(self.scheme, CodeScheme):
                remedy = (
                    "Names need no decoding: formulas can use the column 'event', and tags= splits "
                    "names such as 'valid/left'. For codes, pass key= for another layout, or make "
                    "them from raw triggers with encode_events."
                )
            raise ValueError(
                f"No event of {owner} has any {self.wanted} in its name; the names are "
                f"{listing(known)}. {remedy}"
            )
        self.decoded.update((name, None) for name, row in known.items() if row)
        self.total += len(names)
        self.left_out.update(name for name in names if not known[name])
        rows = [known[names[index]] for index in kept]
        if isinstance(self.scheme, Tags):
            return np.array(kept, int), self.scheme.table(rows)
        return np.array(kept, int), pd.DataFrame(rows, columns=list(self.scheme.digits))

    def _decode(self, name: str, place: str) -> dict[str, Any] | None:
        if isinstance(self.scheme, Tags):
            try:
                return self.scheme.decode(name)
            except LookupError as error:
                if self.unknown == "drop":
                    return None
                raise ValueError(
                    f"{place}, {name!r}, does not fit tags. {error}, or pass unknown='drop' to "
                    "leave such trials out."
                ) from None
        decoded = {}
        for code in codes_in(name, self.scheme):
            try:
                decoded[code] = self.scheme.decode(code)
            except ValueError as error:
                if self.unknown == "raise":
                    raise ValueError(
                        f"{place}, {name!r}, does not decode. {error} Pass a key= that has it, or "
                        "unknown='drop' to leave such trials out."
                    ) from None
        if len(decoded) > 1:
            raise ValueError(
                f"{place}, {name!r}, is ambiguous: it holds the codes {listing(decoded)}. For an "
                "EEGLAB file pass its path, so that its latencies tell which is at time zero; "
                "otherwise rename the event or drop the trial."
            )
        return next(iter(decoded.values()), None)

    def _beside(self, table: pd.DataFrame, fields: pd.DataFrame) -> pd.DataFrame:
        for name in fields.columns:
            if name in table and table[name].tolist() == fields[name].tolist():
                continue  # The user's own column may carry an order of levels.
            if name in table:
                self.replaced.add(name)
            table[name] = fields[name]
        return table
