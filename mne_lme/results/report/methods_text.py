"""A methods paragraph for tested maps, with the works that it cites."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mne_lme.facts.analysis import Analysis
from mne_lme.results.tested import map_text
from mne_lme.results.tested.statmap import StatMap
from mne_lme.text.wording import joined


@dataclass(frozen=True)
class Work:
    """A paper: how the text cites it, its entry in the list, and its DOI."""

    cited: str
    entry: str
    doi: str


_MNE = Work(
    "Gramfort et al., 2013",
    "Gramfort, A., Luessi, M., Larson, E., Engemann, D. A., Strohmeier, D., Brodbeck, C., Goj, R., "
    "Jas, M., Brooks, T., Parkkonen, L., & Hämäläinen, M. (2013). MEG and EEG data analysis with "
    "MNE-Python. Frontiers in Neuroscience, 7, 267.",
    "10.3389/fnins.2013.00267",
)
_LME4 = Work(
    "Bates et al., 2015",
    "Bates, D., Mächler, M., Bolker, B., & Walker, S. (2015). Fitting linear mixed-effects models "
    "using lme4. Journal of Statistical Software, 67(1), 1–48.",
    "10.18637/jss.v067.i01",
)
_FLIPS = Work(
    "Hemerik et al., 2020",
    "Hemerik, J., Goeman, J. J., & Finos, L. (2020). Robust testing in generalized linear models "
    "by sign flipping score contributions. Journal of the Royal Statistical Society, Series B, "
    "82(3), 841–864.",
    "10.1111/rssb.12369",
)
_STANDARDISED = Work(
    "De Santis et al., 2025",
    "De Santis, R., Goeman, J. J., Hemerik, J., Davenport, S., & Finos, L. (2025). Inference in "
    "generalized linear models with robustness to misspecified variances. Journal of the American "
    "Statistical Association.",
    "10.1080/01621459.2025.2491775",
)
_LMEEEG = Work(
    "Visalli et al., 2024",
    "Visalli, A., Montefinese, M., Viviani, G., Finos, L., Vallesi, A., & Ambrosini, E. (2024). "
    "lmeEEG: Mass linear mixed-effects modeling of EEG data with crossed random effects. Journal "
    "of Neuroscience Methods.",
    "10.1016/j.jneumeth.2023.109991",
)
_MELD = Work(
    "Nielson & Sederberg, 2017",
    "Nielson, D. M., & Sederberg, P. B. (2017). MELD: Mixed effects for large datasets. PLoS ONE, "
    "12(8), e0182797.",
    "10.1371/journal.pone.0182797",
)
_TFCE = Work(
    "Smith & Nichols, 2009",
    "Smith, S. M., & Nichols, T. E. (2009). Threshold-free cluster enhancement: Addressing "
    "problems of smoothing, threshold dependence and localisation in cluster inference. "
    "NeuroImage, 44, 83–98.",
    "10.1016/j.neuroimage.2008.03.061",
)
_CLUSTER = Work(
    "Maris & Oostenveld, 2007",
    "Maris, E., & Oostenveld, R. (2007). Nonparametric statistical testing of EEG- and MEG-data. "
    "Journal of Neuroscience Methods, 164(1), 177–190.",
    "10.1016/j.jneumeth.2007.03.024",
)
_MAXIMUM = Work(
    "Nichols & Holmes, 2002",
    "Nichols, T. E., & Holmes, A. P. (2002). Nonparametric permutation tests for functional "
    "neuroimaging: A primer with examples. Human Brain Mapping, 15(1), 1–25.",
    "10.1002/hbm.1058",
)
_FDR = Work(
    "Benjamini & Hochberg, 1995",
    "Benjamini, Y., & Hochberg, Y. (1995). Controlling the false discovery rate: A practical and "
    "powerful approach to multiple testing. Journal of the Royal Statistical Society, Series B, "
    "57(1), 289–300.",
    "10.1111/j.2517-6161.1995.tb02031.x",
)
_DEPTH = Work(
    "Frossard & Renaud, 2022",
    "Frossard, J., & Renaud, O. (2022). The cluster depth tests: Toward point-wise strong control "
    "of the family-wise error rate in massively univariate tests with application to M/EEG. "
    "NeuroImage, 247, 118824.",
    "10.1016/j.neuroimage.2021.118824",
)
_BASELINE = Work(
    "Alday, 2019",
    "Alday, P. M. (2019). How much baseline correction do we need in ERP research? Extended GLM "
    "model can replace baseline correction while lifting its limits. Psychophysiology, 56(12), "
    "e13451.",
    "10.1111/psyp.13451",
)
_SHRINKAGE = Work(
    "Smyth, 2004",
    "Smyth, G. K. (2004). Linear models and empirical Bayes methods for assessing differential "
    "expression in microarray experiments. Statistical Applications in Genetics and Molecular "
    "Biology, 3(1), Article 3.",
    "10.2202/1544-6115.1027",
)
_WORKS = (
    *(_FDR, _LME4, _STANDARDISED, _MNE, _FLIPS, _CLUSTER, _MAXIMUM, _MELD, _TFCE, _LMEEEG),
    *(_DEPTH, _BASELINE, _SHRINKAGE),
)
_BADS = {
    "drop": "dropped for all subjects",
    "interpolate": "interpolated",
    "missing": "treated as missing for their subject",
}


def methods(results: list[StatMap]) -> tuple[str, list[Work]]:
    """Describe maps of one model. Terms that were tested alike share their sentences."""
    first = results[0].analysis
    groups = ", ".join(f"{name}: {count:,} levels" for name, count in first.groups.items())
    criterion = "REML" if first.options.get("reml", True) else "maximum likelihood"
    weighted = " with trial weights" if first.options.get("weighted") else ""
    parts = [
        f"The linear mixed model {first.formula} (in the notation of {_LME4.cited}) was fitted by "
        f"{criterion}{weighted} to {first.n_trials:,} single trials ({groups}) at each point of "
        f"the map ({map_text.extent(results[0].space)})."
    ]
    parts += map_text.choices(results[0])
    if (noise := results[0].noise) is not None:
        low, high = np.percentile(noise.weights, [5, 95])
        parts.append(
            "Noise variances were estimated over the map from the residuals within subjects, and "
            f"shrunk by empirical Bayes ({_SHRINKAGE.cited}); the middle 90% of the weights ran "
            f"from {low:.2g} to {high:.2g}, with a mean of 1."
        )
    if bads := _BADS.get(first.options.get("bads", "raise")):
        parts.append(f"Bad channels were {bads}.")
    if first.options.get("nan") == "missing":
        parts.append("At each point, trials without a value there were left out.")
    tests: dict[str, list[str]] = {}
    for result in results:
        analysis = result.analysis
        tests.setdefault(f"{_test(analysis)} {_correction(analysis)}", []).append(result.term)
    for text, terms in tests.items():
        subject = f"effects of {joined(terms)} were" if terms[1:] else f"effect of {terms[0]} was"
        parts.append(f"The {subject} tested {text}")
    if omnibus := [result.term for result in results if not result.analysis.signed]:
        parts.append(f"For {joined(omnibus)} the test was an omnibus one, without a direction.")
    if any(result.analysis.correction in ("tfce", "cluster") for result in results):
        parts.append(
            "A correction that draws on neighbours does not test where an effect begins or ends."
        )
    if any(not result._lacks() for result in results):
        parts.append(
            "Confidence limits came from the same scores; simultaneous ones from the largest "
            "studentised statistic over sign flips."
        )
    if any(result.analysis.method == "meld" for result in results):
        parts.append(
            "MELD tests whole components, so it does not show that each point has an effect."
        )
    parts.append(
        f"The analysis used mne-lme {first.versions.get('mne-lme', '')} and MNE-Python "
        f"{first.versions.get('mne', '')} ({_MNE.cited})."
    )
    text = " ".join(parts)
    return text, sorted((w for w in _WORKS if w.cited in text), key=lambda work: work.entry)


def _test(analysis: Analysis) -> str:
    options = analysis.options
    count = f"{analysis.n_permutations:,}"
    if analysis.method == "score":
        draws = f"all {count} other sign flips" if analysis.exact else f"{count} random sign flips"
        seed = "" if analysis.exact else f" (seed {analysis.seed})"
        units = joined(list(analysis.units) or ["trial"])
        return (
            f"with a sign-flip score test ({_FLIPS.cited}; {_STANDARDISED.cited}), as mne-lme "
            f"adapts it to mixed models: the fitted model weights the trials, and the signs of "
            f"whole levels of {units} are flipped, so that the result generalises over {units}. "
            f"The null distribution came from {draws}{seed}."
        )
    null = (
        f"Single trials were {map_text.shuffled(analysis)} {count} times (seed {analysis.seed}), "
        "so the result holds for these subjects and items only."
    )
    if analysis.method == "lmeeeg":
        return (
            f"with lmeEEG ({_LMEEEG.cited}), which subtracts the fitted random effects and tests "
            f"the rest by least squares. {null}"
        )
    enhanced = f" after {_tfce(analysis)}" if options.get("tfce") else ""
    return (
        f"with MELD ({_MELD.cited}), which fits the model to components of the features that are "
        f"stable over subjects (p < {options['stability']:g}, {options['n_bootstrap']:,} bootstrap "
        f"samples){enhanced}. {null}"
    )


def _tfce(analysis: Analysis) -> str:
    options = analysis.options
    powers = f"E = {options.get('e_power', 2 / 3):.3g}, H = {options.get('h_power', 2):.3g}"
    return f"threshold-free cluster enhancement ({powers}; {_TFCE.cited})"


def _threshold(analysis: Analysis) -> str:
    scale = "t" if analysis.method == "lmeeeg" and analysis.signed else "z"
    return f"threshold {scale} = {analysis.options['threshold']:.3g}"


def _correction(analysis: Analysis) -> str:
    options = analysis.options
    sides = {0: "two-sided where signed", 1: "positive effects only", -1: "negative effects only"}
    level = f"{analysis.alpha:g} ({sides[analysis.tail]})"
    if analysis.correction == "none":
        return f"P-values were not corrected for multiple comparisons; alpha was {level}."
    family = options.get("family", [])
    over = f"the maps of {joined(family)} together" if len(family) > 1 else "each map"
    if analysis.correction == "fdr":
        return f"The false discovery rate over {over} was controlled at {level} ({_FDR.cited})."
    if analysis.correction == "tfce":
        means = f"the maximum after {_tfce(analysis)}"
    elif analysis.correction == "cluster":
        means = f"the largest cluster mass ({_threshold(analysis)}; {_CLUSTER.cited})"
    elif analysis.correction == "depth":
        means = (
            f"the cluster-depth test ({_threshold(analysis)}; {_DEPTH.cited}), which holds for "
            "each sample; a run of samples that reached an end of the map was tested from its "
            "other side"
        )
    else:
        means = f"the maximum statistic ({_MAXIMUM.cited})"
    return f"The family-wise error rate over {over} was controlled at {level} with {means}."
