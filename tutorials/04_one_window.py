"""
One window, with every infant kept
==================================

Infants give few trials, and fewer as the session goes on. The usual remedy is to exclude those with
under ten trials in a condition and to run an ANOVA on the others' averages. Here a mixed model
keeps every infant instead, after Heise, Mon and Bowman (2022).
"""

# %%
# Forty infants, half of the trials lost
# --------------------------------------
# Each was to see 30 faces of each emotion: five actors, six times. We measure the Nc as the mean
# amplitude at three fronto-central channels. Neighbouring channels share their noise, so we
# average them as a region, which leaves one row a trial.

import matplotlib.pyplot as plt
import mne

import mne_lme
from mne_lme import roi

mne.set_log_level("WARNING")

epochs = mne_lme.datasets.simulate_faces(rng=0, n_subjects=40, loss=0.5, age_effect=3, slope_sd=2)
epochs = mne_lme.decode_events(epochs)
channels = ["Fz", "FC1", "FC2"]
table = mne_lme.trial_table(epochs, regions={"frontal": channels}, tmin=0.35, tmax=0.55)

roi.grand_average(epochs, "emotion", picks=channels).plot(window=(0.35, 0.55))

# %%
# Which trials are missing?
# -------------------------
# Late ones, mostly. That matters, because the Nc shrinks with repetition: an average of the trials
# that were kept is deeper than one of all the trials would have been.

counts = roi.count_trials(table, "emotion", between="age", n_planned=30)
print(counts)
counts.plot()

# %%
# The mixed model
# ---------------
# With ``presentation`` in the formula, the model allows for which trials each infant kept. These
# p-values are lmerTest's, so they need the random slope: without it they are too small wherever
# infants differ in the effect of emotion (:doc:`/formulas`).

formula = "amplitude ~ emotion + presentation + age + (emotion|subject) + (1|actor)"
fit = mne_lme.fit_lmm(table, formula)
print(fit.anova().round(4))

# %%
# Marginal means are the model's estimate of each condition. We ask for them at the middle of the
# planned presentations, 3.5, and compare all pairs with Tukey's adjustment.

fit.plot_emmeans("emotion", at={"presentation": 3.5})
print(fit.pairwise("emotion")[["estimate", "ci_low", "ci_high", "p"]].round(4))

# %%
# Before trusting it, look at the residuals. They should be evenly spread, and about normal.

figure, axes = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained")
fit.plot_residuals(axes=axes[0], show=False)
fit.plot_qq(axes=axes[1])

# %%
# Against the ANOVA
# -----------------
# The conventional analysis finds the effect of emotion too, but from fewer infants.

anova = roi.rm_anova(table, within="emotion", between="age", min_trials=10)
print(f"{len(anova.excluded)} of {len(epochs)} infants are excluded.")
print(anova.anova()[["F", "df_num", "df_den", "p"]].round(4))

# %%
# One data set cannot show a bias. This repeats the simulation of Heise et al., whose Nc habituates
# more strongly, with 60 studies where they had 1,000. Each is analysed whole, and again after
# trials are lost, and we plot how far the loss moves the estimate of a condition's mean. Losing
# late trials biases the ANOVA, and not the mixed model. Random loss biases neither.

study = roi.simulate_missingness(n_simulations=60, patterns=[2, 3], low_count=[0.32], rng=0)
rows = study.summary.query("target == 'A' and pattern > 0 and method in ['mixed model', 'ANOVA']")
bias = rows.pivot_table(["loss_bias", "loss_bias_se"], "pattern", "method", observed=True)
bias.index = ["Late trials lost", "Trials lost at random"]
ax = bias["loss_bias"].plot.bar(yerr=1.96 * bias["loss_bias_se"], rot=0, figsize=(6, 3.6))
ax.set(ylabel="Bias (% of the mean, 95% CI)")
ax.axhline(0, color="black", linewidth=0.8)
plt.show()
