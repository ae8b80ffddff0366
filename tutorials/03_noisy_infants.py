"""
Noisy infant data
=================

Infant EEG drifts, some trials are far noisier than others, and artifacts slip through rejection.
This tutorial weights the trials by their noise, regresses out the baseline, draws the difference
wave between fearful and neutral faces, and then tests the latency of the Nc's peak.
"""

# %%
# Thirty restless infants
# -----------------------
# Half of the trials are lost, and one in twenty of the rest holds a blink. We add a slow drift to
# every trial, and delay the younger infants' ERP by 40 ms. The epochs are **not**
# baseline-corrected: cut your own with ``baseline=None``.

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_lme
from mne_lme import roi

mne.set_log_level("WARNING")
rng = np.random.default_rng(0)

infants = mne_lme.datasets.simulate_faces(
    rng=0, n_subjects=30, loss=0.5, slope_sd=1, noise_spread=0.4, artifacts=0.05, age_effect=0
)
for name, infant in infants.items():
    data = np.roll(infant.get_data(), 4 * (infant.metadata["age"].iloc[0] == "younger"), axis=-1)
    data += 10e-6 * rng.standard_normal((*data.shape[:2], 1)) * np.exp(-infant.times / 0.8)
    infants[name] = mne.EpochsArray(
        data, infant.info, infant.events, infant.tmin, infant.event_id, metadata=infant.metadata
    )
epochs = mne_lme.decode_events(infants)

# %%
# Weights and the baseline
# ------------------------
# ``noise="trial"`` estimates each trial's noise, and lets noisy trials count for less.
# ``regress_baseline`` makes each channel's baseline a covariate, so the data decide how much of it
# to remove at each time, where subtraction removes all of it and adds its noise.

formula = "~ emotion + presentation + age + (emotion|subject) + (1|actor)"
contrast = mne_lme.Contrast("emotion", {"fear": 1, "neutral": -1})
options = {"terms": contrast, "variances": "pooled", "rng": 0}
maps = mne_lme.mass_test(epochs, formula, noise="trial", regress_baseline=(None, 0), **options)
fear = maps["fear - neutral"]
fear.noise.plot("emotion")

# %%
# The weights differ between infants and between trials, but not between emotions. If they did, a
# warning would say so (:doc:`/noise`). ``variances="pooled"`` only saves time (:doc:`/pooled`).
#
# The difference wave
# -------------------
# The band holds for the whole wave at once, and the bar marks where the corrected test of the whole
# map is significant.

frontal = ["Fz", "FC1", "FC2"]
fear.plot_erp(regions={"Fronto-central": frontal}, negative_up=True)
print(fear.describe())

# %%
# What each step gained
# ---------------------
# Here is the standard error of the difference, with the baseline subtracted as usual, and with
# weights alone. This is for the tutorial: in a study, choose one analysis before seeing p-values.

subtracted = {name: infant.copy().apply_baseline((None, 0)) for name, infant in epochs.items()}
results = {}
for label, noise in {"Baseline subtracted": "equal", "And trials weighted": "trial"}.items():
    maps = mne_lme.mass_test(subtracted, formula, noise=noise, tmin=0.01, **options)
    results[label] = maps["fear - neutral"]
results["Baseline regressed, trials weighted"] = fear

figure, ax = plt.subplots(figsize=(7, 3.2), layout="constrained")
for label, result in results.items():
    ax.plot(1e3 * result.times, 1e6 * result.se.mean(axis=0), label=label)
ax.set(xlabel="Time (ms)", ylabel="Standard error (µV),\nmean over channels", ylim=(0, None))
ax.legend(frameon=False)
plt.show()

# %%
# Peak latency
# ------------
# A single infant trial is too noisy to have a peak, so peaks are read from each infant's averages,
# after a low-pass filter. An average of few trials has a less certain peak, and a larger one.

smooth = {name: infant.copy().filter(None, 8, method="iir") for name, infant in subtracted.items()}
averages = roi.average_table(
    smooth, "emotion", picks=frontal, tmin=0.3, tmax=0.65, polarity="neg", combine=True
)
averages["latency"] = 1e3 * averages["peak_latency"]
roi.plot_by_count(averages, "latency", condition="age")

# %%
# After Stahl et al. (2010), the count becomes a covariate, and each average is weighted by a power
# of its count. The data choose that power: 0 is no weighting, and 1 suits a mean of independent
# trials. The true delay of the younger infants is 40 ms.

formula = "latency ~ emotion + age + (1|subject)"
weighted = roi.fit_weight_exponent(averages, roi.add_count_terms(formula))
print(f"Exponent: {weighted.exponent:.2f}")
print(weighted.fit.pairwise("age")[["estimate", "ci_low", "ci_high", "p"]].round(3))

# %%
# Last, see whether the conclusions depend on those choices. These are the p-values of five models
# (:doc:`/infant-erps`).

print(roi.sensitivity_analysis(averages, formula).anova()["p"].round(3).to_string())
