"""Shuffles of trials within blocks, as lmeEEG and MELD use them."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from mne_lme.model.design.columns import Grouping
from mne_lme.model.design.design import Design
from mne_lme.model.design.hypotheses import Hypothesis
from mne_lme.model.design.units import TermShape, crossed_with, read_grouping, subjects_or_first
from mne_lme.runtime.kernels import at, kernel

Blocks = str | Sequence[str] | Literal[False] | None

# Cells serve as blocks when no more than this share of a term's variation lies between them.
_BETWEEN_CELLS = 0.2


def choose_blocks(design: Design, hypothesis: Hypothesis, given: Blocks, cells: bool) -> Grouping:
    """Return the blocks to shuffle within, or refuse a term that such shuffles cannot change.

    By default they are the subjects or, if ``cells`` and the design is fully crossed, the
    subject x item cells. Empty cells do not matter, and a lone trial stays in its place.
    """
    shape, ones = TermShape(design, hypothesis), np.ones((design.n_trials, 1))
    if given is False:
        blocks = Grouping("all trials", np.zeros(design.n_trials, np.int64), ("all",))
    elif given is not None:
        blocks = read_grouping(design, given if isinstance(given, str) else ":".join(given))
    else:
        blocks = subjects_or_first(design)
        for items in crossed_with(design, [blocks]) if cells else ():
            codes = blocks.cells(items)
            if shape.share(ones, codes) <= _BETWEEN_CELLS and shape.is_estimable_within(codes):
                labels = tuple(map(str, range(codes.max() + 1)))
                blocks = Grouping(f"{blocks.name}:{items.name}", codes, labels)
    if not shape.is_estimable_within(blocks.codes):
        raise ValueError(
            f"Shuffling within {blocks.name!r} cannot test {hypothesis.name!r}, which does not "
            "vary within those blocks. Use the default, method='score', or name the other terms "
            "in terms=."
        )
    return blocks


def shuffle(codes: np.ndarray, seed: int, draw: int, keep: np.ndarray | None = None) -> np.ndarray:
    """Return draw number ``draw``: for each trial, the trial of its block that takes its place.

    With ``keep``, the kept trials are put in the order that they have in the whole shuffle.
    """
    keys = np.random.default_rng([seed, draw]).integers(0, 2**32, codes.size)
    if keep is not None:
        keys, codes = keys[keep], codes[keep]
    return _order_by_key(keys, codes.astype(np.int64))


@kernel
def _order_by_key(keys: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Fill each block's places with its trials by rising key.

    The keys are uniform, so a bucket for each trial leaves little for insertion to mend.
    """
    n = keys.size
    starts, ends = np.zeros(codes.max() + 2, np.int64), np.zeros(n + 1, np.int64)
    buckets, ranked = np.empty(n, np.int64), np.empty(n, np.int64)
    for code in codes:
        starts[at(code + 1)] += 1
    for code in range(1, starts.size):
        starts[code] += starts[code - 1]
    for i in range(n):
        first = starts[at(codes[i])]
        buckets[i] = first + (keys[i] * (starts[at(codes[i] + 1)] - first) >> 32)
        ends[at(buckets[i] + 1)] += 1
    for i in range(n):
        ends[i + 1] += ends[i]
    firsts = ends.copy()
    for i in range(n):
        bucket = at(buckets[i])
        place = ends[bucket]
        ends[bucket] += 1
        while place > firsts[bucket] and keys[at(ranked[at(place - 1)])] > keys[i]:
            ranked[at(place)] = ranked[at(place - 1)]
            place -= 1
        ranked[at(place)] = i
    for i in range(n):
        buckets[i] = ranked[at(starts[at(codes[i])])]
        starts[at(codes[i])] += 1
    return buckets
