"""The trials of one simulated study: more or fewer subjects and items, and lost trials."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd

from mne_lme.model.design import checks
from mne_lme.model.design.columns import Grouping
from mne_lme.model.design.design import Design
from mne_lme.model.design.random import RandomTerm
from mne_lme.study.tables.channel_columns import within_trials


@dataclass(frozen=True)
class Pool:
    """The subjects or items of a pilot, to be copied into a study of ``size``."""

    unit: Grouping
    strata: np.ndarray  # (n_units,) each one's cell of the factors that are constant within units
    quotas: np.ndarray  # (n_strata,)

    @classmethod
    def of(cls, design: Design, column: str, size: int) -> Pool:
        """Share ``size`` among the pilot's groups in their own proportions."""
        unit = Grouping.of(design.table, (column,))
        read = (name for f in design.fixed.factors if f.levels for name in f.columns)
        between = tuple(
            name
            for name in dict.fromkeys(read)
            if unit.is_within(Grouping.of(design.table, (name,)))
        )
        strata = np.zeros(unit.size, int)
        if between:
            strata[unit.codes] = Grouping.of(design.table, between).codes
        shares = np.bincount(strata) * size / unit.size
        quotas = shares.astype(int)
        quotas[np.argsort(quotas - shares, kind="stable")[: size - quotas.sum()]] += 1
        return cls(unit, strata, quotas)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Say how often each unit is used: all equally, and a random few once more."""
        copies = np.zeros(self.unit.size, int)
        for stratum, quota in enumerate(self.quotas):
            members = rng.permutation(np.flatnonzero(self.strata == stratum))
            copies[members] = quota // len(members)
            copies[members[: quota % len(members)]] += 1
        return copies


@dataclass(frozen=True)
class Loss:
    """How trials are lost: a share with an SD between subjects, and more of the later ones."""

    share: float
    sd: float
    fatigue: float

    def __post_init__(self) -> None:
        if not (isinstance(self.share, Real) and 0 <= self.share < 1):
            raise ValueError(
                f"loss is a share, from 0 up to but not including 1; got {self.share!r}."
            )
        most = np.sqrt(self.share * (1 - self.share))
        if not (isinstance(self.sd, Real) and (self.sd == 0 or 0 < self.sd < most)):
            raise ValueError(
                f"With loss={self.share}, loss_sd must be 0 or below {most:.3g}; got {self.sd!r}."
            )
        if not (isinstance(self.fatigue, Real) and 0 < self.fatigue < np.inf):
            raise ValueError(f"fatigue must be a number above 0; got {self.fatigue!r}.")

    def draw(self, rng: np.random.Generator, subject: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Say which trials are kept, given each one's subject and its time from 0 to 1."""
        sizes = np.bincount(subject)
        shares = np.full(len(sizes), self.share)
        if self.sd:
            total = self.share * (1 - self.share) / self.sd**2 - 1
            shares = rng.beta(self.share * total, (1 - self.share) * total, len(sizes))
        # Each subject loses the trials whose exponential clocks ring first.
        order = np.lexsort((rng.exponential(size=len(time)) / self.fatigue**time, subject))
        turn = order.argsort() - (np.cumsum(sizes) - sizes)[subject]
        return turn >= rng.binomial(sizes, shares)[subject]


@dataclass(frozen=True)
class Sampling:
    """How to draw the trials of one study from those of a design."""

    design: Design
    pools: tuple[Pool, ...] = ()
    loss: Loss | None = None
    subject: Grouping | None = None
    trial: Grouping | None = None  # The rows of one trial, at several channels, are lost together.
    time: np.ndarray | None = None

    @classmethod
    def of(cls, design: Design, pools: tuple[Pool, ...], loss: Loss, subject: str) -> Sampling:
        """Work out once what every draw needs."""
        if not loss.share:
            return cls(design, pools)
        table = design.table
        who = Grouping.of(table, (subject,))
        series = [pd.factorize(table[name])[0] for name in within_trials(table)]
        place = table.groupby([who.codes, *series]).cumcount()
        trial = Grouping.of(pd.DataFrame({"who": who.codes, "place": place}), ("who", "place"))
        order = table.get("presentation")
        if order is None or order.dtype.kind not in "iuf" or order.isna().any():
            order = place
        time = np.asarray((order - order.min()) / (order.max() - order.min() or 1), float)
        return cls(design, pools, loss, who, trial, time)

    @property
    def is_fixed(self) -> bool:
        """Whether every study has the design's own trials."""
        return not self.pools and self.loss is None

    def draw(self, rng: np.random.Generator) -> Design:
        """Return one study's design; raise if its trials cannot identify the model."""
        rows, copies = np.arange(self.design.n_trials), np.zeros((0, self.design.n_trials), int)
        for pool in self.pools:
            times = pool.draw(rng)[pool.unit.codes[rows]]
            source = np.repeat(np.arange(len(rows)), times)
            number = np.arange(len(source)) - (np.cumsum(times) - times)[source]
            rows, copies = rows[source], np.vstack([copies[:, source], number])
        if self.loss is not None and rows.size:
            assert self.subject is not None and self.trial is not None and self.time is not None
            subject, trial = (self._regroup(g, rows, copies) for g in (self.subject, self.trial))
            first = np.unique(trial, return_index=True)[1]
            kept = self.loss.draw(rng, subject[first], self.time[rows[first]])[trial]
            rows, copies = rows[kept], copies[:, kept]
        if not rows.size:
            raise ValueError("No trial is left.")
        return self._design(rows, copies)

    def _regroup(self, grouping: Grouping, rows: np.ndarray, copies: np.ndarray) -> np.ndarray:
        """Recode a grouping. A copy of a unit gets new levels of all that is nested in the unit."""
        codes = grouping.codes[rows]
        for pool, number in zip(self.pools, copies, strict=True):
            if grouping.is_within(pool.unit):
                codes = codes * (number.max() + 1) + number
        return np.unique(codes, return_inverse=True)[1]

    def _design(self, rows: np.ndarray, copies: np.ndarray) -> Design:
        old, terms = self.design, []
        for term in old.random:
            codes = self._regroup(term.grouping, rows, copies)
            grouping = Grouping(term.grouping.name, codes, tuple(map(str, range(codes.max() + 1))))
            effects = replace(term.effects, values=term.effects.values[rows])
            terms.append(RandomTerm(term.bar, grouping, effects))
        fixed = replace(old.fixed, values=old.fixed.values[rows])
        checks.check_design(fixed, tuple(terms))
        # The solver reads only the matrices, so the tables are not copied.
        blank = pd.DataFrame(index=range(len(rows)))
        weights = old.weights[rows]
        return Design(old.formula, blank, rows, blank, fixed, tuple(terms), weights, old.subject)
