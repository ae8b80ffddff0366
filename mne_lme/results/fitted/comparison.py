"""Compare two models at every feature: likelihood ratio, AIC and BIC."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from mne_lme.model.design.design import Design, build_design
from mne_lme.model.design.formula import add_fixed_term, parse_formula
from mne_lme.model.lmm.baseline import COLUMN, Baseline, unmasked
from mne_lme.model.lmm.batch import MapFits, Part, fit_map, read_features
from mne_lme.model.lmm.pymer4 import fit_with_pymer4
from mne_lme.model.lmm.response import modelled, same_left_side
from mne_lme.model.stats.nesting import is_nested
from mne_lme.results.axes import shaped
from mne_lme.results.fitted.fit_maps import FitMaps
from mne_lme.results.fitted.fit_record import FitRecord
from mne_lme.runtime.history import History, warn
from mne_lme.runtime.messages import logger
from mne_lme.study.space import FeatureSpace

_UNCORRECTED = (
    "The p-values are asymptotic, and not corrected for multiple comparisons. With few subjects "
    "or items, those of fixed effects are too small. Use mass_test to test a term."
)
_BOUNDARY = (
    "The models differ in their random terms. A variance of zero lies on the boundary, so the "
    "chi-square p is too large: twice, for a single variance."
)
_NOT_NESTED = (
    "Neither model is a special case of the other with fewer parameters, so there is no "
    "likelihood-ratio test. Compare their AIC."
)


class MassComparison(FitMaps):
    """Two models compared at every feature, on the same trials.

    :meth:`MassFit.compare` makes these. The maps are ``delta_aic`` and ``delta_bic`` (the second
    model's less the first's, so negative favours the second), ``converged`` (in both) and, if
    the models are nested, ``chi2`` and ``p``. Where a fit did not converge, the others are NaN.

    Attributes
    ----------
    formulas : tuple of str
        The two models, the one with fewer parameters first.
    aic : ndarray, shape (2, ``*feature_shape``)
        Each model's AIC on the shared trials.
    df : int
        The difference in the number of parameters.
    nested : bool
        Whether the first model is a special case of the second.
    boundary : bool
        Whether the second has more variance parameters, which makes ``p`` conservative.
    reml : bool
        Whether the criteria are REML's.
    n_trials : int
        The number of shared trials.
    notes : tuple of str
        What limits the comparison.
    """

    def __init__(self, first: FitRecord, second: FitRecord, notes: list[str]) -> None:
        small, large = sorted((first, second), key=lambda record: record.n_parameters)
        self.formulas = small.design.formula.text, large.design.formula.text
        self.df = large.n_parameters - small.n_parameters
        self.nested = self.df > 0 and is_nested(small.design, large.design)
        added = len(large.design.fixed.names) - len(small.design.fixed.names)
        self.boundary = self.nested and self.df > added
        self.reml, self.n_trials = small.reml, small.design.n_trials
        self.aic = shaped(np.column_stack([small.aic, large.aic]), small.space)
        limits = [_UNCORRECTED if self.nested else _NOT_NESTED] + [_BOUNDARY] * self.boundary
        self.notes = (*notes, *limits)

        converged = small.estimates.converged & large.estimates.converged
        maps = {"delta_aic": large.aic - small.aic, "delta_bic": large.bic - small.bic}
        if self.nested:
            # fmax makes 0 of a flat feature's NaN, and of what rounding leaves below zero.
            chi2 = np.fmax(small.estimates.deviance - large.estimates.deviance, 0.0)
            maps |= {"chi2": chi2, "p": special.chdtrc(self.df, chi2)}
        maps = {name: np.where(converged, values, np.nan) for name, values in maps.items()}
        maps["converged"] = converged
        super().__init__(None, {k: shaped(v, small.space) for k, v in maps.items()}, small.space)

    def __getitem__(self, name: str) -> np.ndarray:
        if name in ("chi2", "p") and not self.nested:
            raise KeyError(_NOT_NESTED)
        return super().__getitem__(name)

    def __repr__(self) -> str:
        lower = self["delta_aic"] < 0
        lines = [
            f"<MassComparison | by {'REML' if self.reml else 'ML'}, {self.n_trials:,} trials, "
            f"{self._space.extent}",
            f"  first:  {self.formulas[0]}",
            f"  second: {self.formulas[1]} ({self.df} more parameter{'s' * (self.df != 1)})",
            f"  AIC:    the second is lower at {lower.sum():,} of {lower.size:,} features",
            f"  maps:   {', '.join(self)}",
            *(f"  note:   {note}" for note in self.notes),
        ]
        return "\n".join(lines) + ">"

    def _title(self, name: str) -> str:
        return f"{name}: {self.formulas[1]}\nagainst {self.formulas[0]}"

    def _caption(self, name: str) -> str:
        if name.startswith("delta"):
            return "Below zero, the model on the top line is favoured. Descriptive; not a test"
        boundary = "; conservative, as a variance is tested" * (self.boundary and name == "p")
        return super()._caption(name) + boundary


@dataclass(frozen=True)
class Candidate:
    """A model to compare: its design, and its fit and data where they exist."""

    design: Design
    engine: str
    record: FitRecord | None
    fits: MapFits | None


def from_formula(formula: str, record: FitRecord, fits: MapFits | None) -> Candidate:
    """Set up another formula on the trials and weights of a fit."""
    if fits is None:
        raise ValueError(
            "A saved fit holds no trials to fit another formula to. Fit both with fit_mass."
        )
    design = record.design
    if (parsed := parse_formula(formula)).response is None and design.formula.response:
        formula = replace(parsed, response=design.formula.response).written()
    if fits.baseline is not None:
        formula = add_fixed_term(formula, COLUMN)
    other = _on_rows(design, formula, np.ones(design.n_trials, bool))
    return Candidate(other, record.engine, None, fits)


def compare(
    record: FitRecord, fits: MapFits | None, other: Candidate, refit: bool, n_jobs: int | None
) -> MassComparison:
    """Bring a fit and another model to the same trials and criterion, and compare them."""
    pair = Candidate(record.design, record.engine, record, fits), other
    shared = np.intersect1d(record.design.rows, other.design.rows)
    if not same_left_side(record.design, other.design):
        raise ValueError(
            f"{record.design.formula.text!r} and {other.design.formula.text!r} model different "
            "functions of the data, so their likelihoods cannot be compared."
        )
    _check_same_data(record, fits, other)
    notes = []
    if any(one.design.n_trials != shared.size for one in pair):
        notes.append(
            f"The models use {record.design.n_trials} and {other.design.n_trials} trials, so they "
            f"are compared on the {shared.size} that they share."
        )
    designs = [_shared_design(one, shared) for one in pair]
    reml = record.reml and not refit
    if not refit:
        same_fixed = np.array_equal(designs[0].fixed.values, designs[1].fixed.values)
        if (other.record and other.record.reml != reml) or (reml and not same_fixed):
            raise ValueError(
                "A REML criterion can be compared only with that of a model with the same fixed "
                "effects. Leave refit=True, so that both are fitted by ML."
            )
    first, second = (
        _fitted(one, design, reml, record.space, n_jobs)
        for one, design in zip(pair, designs, strict=True)
    )
    both = ~(first.estimates.flat | second.estimates.flat)
    counts = [one.estimates.dof[both] for one in (first, second)]
    # A digest is of the data less the offset. Data that are at hand were compared above.
    offsets = any(design.offset is not None for design in designs)
    if (
        first.digest != second.digest and not (offsets and fits and other.fits)
    ) or not np.array_equal(*counts):
        raise _different_data()
    stuck = ~(first.estimates.converged & second.estimates.converged)
    if stuck.any():
        notes.append(
            f"A fit did not converge at {stuck.sum()} of {stuck.size} features, so the comparison "
            "is NaN there."
        )
        warn("fit", notes[-1])
    result = MassComparison(first, second, notes)
    for note in result.notes:
        logger.info(note)
    return result


def _on_rows(design: Design, formula: str, keep: np.ndarray) -> Design:
    """Evaluate a formula on some of a design's trials, which keep their places in the data."""
    table, weights = design.table[keep], design.weights[keep]
    found = build_design(formula, table, weights=weights, subject=design.subject)
    return replace(found, rows=design.rows[keep][found.rows])


def _shared_design(one: Candidate, shared: np.ndarray) -> Design:
    design = one.design
    if design.n_trials == shared.size:
        return design
    if one.fits is None:
        raise _needs_trials("on the trials that both use")
    return _on_rows(design, design.formula.text, np.isin(design.rows, shared))


def _fitted(
    one: Candidate, design: Design, reml: bool, space: FeatureSpace, n_jobs: int | None
) -> FitRecord:
    if one.record is not None and design is one.design and one.record.reml == reml:
        return one.record
    if one.fits is None:
        raise _needs_trials("by ML")
    engine = fit_with_pymer4 if one.engine == "pymer4" else None
    baseline = one.fits.baseline and Baseline.of(design, one.fits.baseline.values.T)
    data = modelled(design, unmasked(one.fits.data))
    # These trials are among those of a fit, whose missing values were checked then.
    fits = fit_map(
        design,
        data,
        reml,
        lambda *_: None,
        n_jobs=n_jobs,
        engine=engine,
        baseline=baseline,
    )
    return FitRecord.of(fits, space, one.engine, History(), {})


def _check_same_data(record: FitRecord, fits: MapFits | None, other: Candidate) -> None:
    for live in filter(None, (fits, other.fits)):
        live.check_unchanged()
    if other.record is None:
        return
    estimated = any(one.options.get("noise", "equal") != "equal" for one in (record, other.record))
    if estimated and not np.array_equal(record.design.weights, other.design.weights):
        raise ValueError(
            "The fits have different estimated weights, so their likelihoods cannot be compared. "
            "Pass the other formula as text, to fit it with this fit's weights."
        )
    windows = [one.options.get("regress_baseline") or () for one in (record, other.record)]
    if all(windows) and list(windows[0]) != list(windows[1]):
        raise ValueError(
            f"The fits regress different baselines ({windows[0]} and {windows[1]} s), which this "
            "comparison cannot tell apart. Compare their maps of `aic`."
        )
    ours, theirs = record.space, other.record.space
    axes = ("shape", "picks", "times", "freqs")
    if not all(np.array_equal(getattr(ours, axis), getattr(theirs, axis)) for axis in axes):
        raise ValueError(
            f"The fits cover different features ({ours.extent}; {theirs.extent}). Fit both with "
            "the same picks and window, or pass the other formula as text."
        )
    if fits is None or other.fits is None or fits.data is other.fits.data:
        return
    if fits.data.shape != other.fits.data.shape:
        raise _different_data()
    both = [modelled(record.design, unmasked(one.data)) for one in (fits, other.fits)]
    for features in Part(np.arange(ours.size)).pieces(record.design.n_trials):
        blocks = [read_features(data, record.design, features) for data in both]
        if not np.array_equal(blocks[0], blocks[1], equal_nan=True):
            raise _different_data()


def _different_data() -> ValueError:
    return ValueError(
        "The fits were made on different data, or on trials in another order, so their "
        "likelihoods cannot be compared. Pass the other formula as text, to fit it to these."
    )


def _needs_trials(how: str) -> ValueError:
    return ValueError(
        f"The models must be refitted {how}, and a saved fit holds no trials. Compare them before "
        "saving, or save fits that were made with reml=False on the same trials."
    )
