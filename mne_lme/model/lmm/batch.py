"""Fit a whole map, a chunk of features at a time, and each pattern of missing trials once."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from joblib import effective_n_jobs

from mne_lme.model.design.design import Design
from mne_lme.model.lmm.baseline import Baseline, regressed_out
from mne_lme.model.lmm.chunks import Responses, read_features, read_later
from mne_lme.model.lmm.estimates import Estimates
from mne_lme.model.lmm.model import MixedModel
from mne_lme.model.lmm.pooled import Pooled, PooledModel, fit_pooled
from mne_lme.runtime.messages import logger
from mne_lme.runtime.parallel import one_blas_thread, run_tasks, spans

# The values in one chunk. It bounds memory, and has no effect on results.
CHUNK_VALUES = 2**20

# Pooled variances are estimated from this many features, or from all of a map with fewer than twice
# as many, and from the few commonest patterns of missing trials among them.
_SAMPLE, _PATTERNS = 128, 4
_SLOW_SECONDS = 45

Engine = Callable[[Design, np.ndarray, bool], Estimates]


@dataclass(frozen=True)
class Part:
    """Features that have values in the same trials: ``keep`` of the design's, or None for all."""

    features: np.ndarray
    keep: np.ndarray | None = None
    series: int | None = None  # with baseline regression, the channel whose baseline they share

    def pieces(self, n_trials: int) -> list[np.ndarray]:
        """Cut the features into chunks."""
        width = int(np.clip(CHUNK_VALUES // n_trials // 16 * 16, 16, 256))
        return [self.features[start:stop] for start, stop in spans(self.features.size, width)]


@dataclass(frozen=True)
class MapFits:
    """The fits at all features, with what is needed to go back to their trials.

    ``parts`` cover the features that have residual variance. ``failures`` maps each reason
    why the trials left at a feature could not be fitted to those features.
    """

    design: Design
    reml: bool
    model: MixedModel  # of all the design's trials
    data: Responses
    estimates: Estimates
    parts: tuple[Part, ...]
    failures: dict[str, np.ndarray]
    digest: str  # of the trials at a few features
    baseline: Baseline | None = None
    pooled: Pooled | None = None  # the variances, if the map has one set

    def prepare(self, part: Part) -> tuple[Design, MixedModel]:
        """Return the design and model of one part."""
        design = _design_of(part, self.design, self.baseline)
        return design, self.model if design is self.design else MixedModel(design, self.reml)

    def check_unchanged(self) -> None:
        """Refuse to go on if the data, which are the user's own arrays, were edited in place."""
        if self.digest != _digest(self.data, self.design):
            raise ValueError("The data were changed after the fit. Fit them again.")

    def typical_cov(self) -> np.ndarray:
        """Average the relative covariances, so that a few extreme features do not decide."""
        if self.pooled is not None:
            return self.pooled.relative_cov
        covs = self.estimates.relative_cov[~self.estimates.flat]
        size = np.trace(self.model.whitened(covs), axis1=1, axis2=2)
        return np.average(covs, axis=0, weights=1 / (1 + size))


def fit_map(
    design: Design,
    data: Responses,
    reml: bool,
    check_missing: Callable[[int, np.ndarray], None],
    *,
    n_jobs: int | None = None,
    engine: Engine | None = None,
    baseline: Baseline | None = None,
    pool: bool = False,
) -> MapFits:
    """Fit every feature. ``check_missing`` raises for the non-finite values that are errors."""
    whole, size = MixedModel(design, reml), data.shape[1]
    given, data = data, data if baseline is None else baseline.mask(data)
    pooled = None
    if pool:
        pooled = _pool(design, whole, regressed_out(given, baseline))
    elif engine is None:
        _forecast(whole.seconds_per_fit() * size / effective_n_jobs(n_jobs))
    estimates, failures = whole.blank(size), dict[str, np.ndarray]()
    if pool:
        estimates = replace(estimates, cov_noise=estimates.cov_noise[:, :0].copy())

    def tasks(parts: Sequence[Part]) -> Iterator[tuple]:
        for part in parts:
            try:
                own = _design_of(part, design, baseline)
            except ValueError as error:
                known = failures.get(str(error), part.features)
                failures[str(error)] = np.union1d(known, part.features)
                continue
            model = whole if own is design else MixedModel(own, reml)
            fit = PooledModel(model, pooled).fit if pooled else model.fit
            fit = partial(_fit_elsewhere, engine, own, model) if engine else fit
            for features in part.pieces(own.n_trials):
                yield fit, read_later(data, own, features), replace(part, features=features)

    def fit_parts(parts: Sequence[Part]) -> Iterator[Part]:
        """Fit, store and yield each chunk of features."""
        total = sum(len(part.pieces(design.n_trials)) for part in parts)
        # R can be called from the main thread only.
        results = run_tasks(
            _fit_chunk, tasks(parts), total=total, label="Fitting", n_jobs=1 if engine else n_jobs
        )
        for found, chunk in results:
            estimates.put(chunk.features, found)
            yield chunk

    complete = [Part(np.arange(size))]
    if baseline is not None:
        by_series = np.arange(size).reshape(len(baseline.means), -1)
        complete = [Part(features, None, series) for series, features in enumerate(by_series)]
    patterns: dict[tuple[bytes, int | None], list[int]] = {}
    for chunk in fit_parts(complete):
        gaps = np.isnan(estimates.beta[chunk.features, 0])
        if gaps.any():
            check_missing(int(chunk.features[0]), _with_rows(given, design, chunk.features))
            present = np.isfinite(read_features(data, design, chunk.features))
            for feature, keep in zip(chunk.features[gaps], present.T[gaps], strict=True):
                patterns.setdefault((keep.tobytes(), chunk.series), []).append(feature)
    parts = [replace(p, features=p.features[~estimates.flat[p.features]]) for p in complete]

    gapped = [Part(np.array(f), np.frombuffer(keep, bool), s) for (keep, s), f in patterns.items()]
    for _ in fit_parts(gapped):
        pass
    parts += [replace(p, features=p.features[~estimates.flat[p.features]]) for p in gapped]
    fitted, digest = tuple(part for part in parts if part.features.size), _digest(data, design)
    return MapFits(design, reml, whole, data, estimates, fitted, failures, digest, baseline, pooled)


def _forecast(seconds: float) -> None:
    """Say that a fit will be slow, at a level that shows however quiet the log usually is."""
    if seconds >= _SLOW_SECONDS:
        minutes = round(seconds / 60)
        logger.warning(
            f"Fitting every feature will take about {minutes} minute{'s' * (minutes != 1)}. "
            'mass_test(..., variances="pooled") estimates one set of variances for the map, in '
            "seconds."
        )


def _design_of(part: Part, design: Design, baseline: Baseline | None) -> Design:
    """Return the design at some features, or raise if it cannot be fitted there."""
    if baseline is not None and part.series is not None:
        design = baseline.design(design, part.series)
    return design if part.keep is None else design.subset(part.keep)


def _fit_chunk(fit: Callable, y: np.ndarray, chunk: Part) -> tuple[Estimates, Part]:
    return fit(y), chunk


def _pool(design: Design, whole: MixedModel, data: Responses) -> Pooled:
    """Estimate the map's one set of variances from a fixed sample of its features."""
    order = np.random.default_rng(0).permutation(data.shape[1])
    fits: list[tuple[Pooled, int]] = []
    # A later sample is needed only if the earlier ones hold nothing that can be fitted.
    for sample in np.array_split(order, max(order.size // _SAMPLE, 1)):
        y = read_features(data, design, np.sort(sample))
        patterns: dict[bytes, list[int]] = {}
        for column, keep in enumerate(np.isfinite(y).T):
            patterns.setdefault(keep.tobytes(), []).append(column)
        for pattern, columns in sorted(patterns.items(), key=lambda item: -len(item[1])):
            if len(fits) == _PATTERNS:
                break
            keep = np.frombuffer(pattern, bool)
            with suppress(ValueError), one_blas_thread():  # the fit reports too few trials
                model = whole if keep.all() else MixedModel(design.subset(keep), whole.blocks.reml)
                own = y if len(patterns) == 1 and keep.all() else y[keep][:, columns]
                if found := fit_pooled(model, own):
                    fits.append((found, len(columns)))
        if fits:
            covs, counts = [one.relative_cov for one, _ in fits], [count for _, count in fits]
            return Pooled(np.average(covs, 0, counts), all(one.converged for one, _ in fits))
    return Pooled(np.zeros((whole.layout.term.size,) * 2), True)


def _fit_elsewhere(engine: Engine, design: Design, model: MixedModel, y: np.ndarray) -> Estimates:
    found, finite = model.blank(y.shape[1]), np.flatnonzero(np.isfinite(y).all(axis=0))
    if finite.size:
        found.put(finite, engine(design, y[:, finite], model.blocks.reml))
    return found


def _digest(data: Responses, design: Design) -> str:
    """Hash a few features. That shows a filter, a baseline or a new reference, not every edit."""
    sample = np.unique(np.linspace(0, data.shape[1] - 1, 16).astype(int))
    values = np.nan_to_num(read_features(data, design, sample))
    return hashlib.sha256(values.astype("<f8").tobytes()).hexdigest()


def _with_rows(data: Responses, design: Design, features: np.ndarray) -> np.ndarray:
    """Read a run of features, with zeros for the trials that the design leaves out."""
    block = data.read(int(features[0]), int(features[-1]) + 1)
    block[np.setdiff1d(np.arange(len(block)), design.rows)] = 0
    return block
