"""
From event codes to a topomap
=============================

Twenty-four children saw five actors make angry, fearful, happy and neutral faces. Where and when
does the emotion change the ERP? The data are simulated, so the answer is known: a fronto-central
negative wave, the Nc, is deepest for fear and shrinks as a face is repeated.
"""

# %%
# The whole analysis
# ------------------

import mne_lme

epochs = mne_lme.datasets.simulate_faces(rng=0)
epochs = mne_lme.decode_events(epochs)
formula = "~ emotion + presentation + (emotion|subject) + (1|actor)"
maps = mne_lme.mass_test(epochs, formula, noise="trial", rng=0)
maps["emotion"].plot_topomap()

# %%
# White dots mark the sensors that are significant after correction over all channels and times.
# The strip below counts them at every time. A *singular* fit is one that estimates some variance as
# zero. With random slopes most fits of a map are, and the test does not mind.
#
# Codes become metadata
# ---------------------
# ``epochs`` is a dict with one :class:`mne.Epochs` a child. Each event has a five-digit code:
# ``50302`` is fear (5), actor 03, second showing. :func:`~mne_lme.decode_events` wrote these parts
# into the metadata. :doc:`/events` covers other codes, raw triggers and named events.

print(epochs["sub-01"].metadata.head())

# %%
# The children kept very different numbers of trials. Nobody is excluded for that, since the model
# works on single trials.

print(sorted(len(child) for child in epochs.values()))

# %%
# The formula and the test
# ------------------------
# ``emotion + presentation`` are the effects to test. ``(emotion|subject)`` gives each child a
# waveform and an effect of emotion of their own, and ``(1|actor)`` gives each actor a waveform
# (:doc:`/formulas`). ``noise="trial"`` lets noisy trials count for less (:doc:`/noise`). There is
# one :class:`~mne_lme.StatMap` for each term, which prints what was tested and what was found.

print(maps["emotion"])

# %%
# Which emotions differ?
# ----------------------
# An F map has no direction. A :class:`~mne_lme.Contrast` has one, and an effect in microvolts. Fit
# once with :func:`~mne_lme.fit_mass`, and ask the fit the questions that you have planned.

fit = mne_lme.fit_mass(epochs, formula, noise="trial")
fear = fit.test(mne_lme.Contrast("emotion", {"fear": 1, "neutral": -1}), rng=0)
fear.plot_erp("Fz")

# %%
# ``presentation`` is a number, so its effect is a slope. It is positive: the negative wave gets
# shallower with each showing. Significant points are outlined.

maps["presentation"].plot_image()

# %%
# A map's t is not lme4's
# -----------------------
# ``fit.t`` is what lme4 would print: its error is the model's, and is right only if the random
# terms are. A tested map's ``stat`` is the score test's t, whose error comes from how the effect
# varies over the children. This formula gives them no slope for ``presentation``, so lme4 counts
# every trial as independent evidence, while the score test counts 24 children.

slope = maps["presentation"]
place = slope.ch_names.index("Fz"), abs(slope.times - 0.45).argmin()
print(f"lme4's t({fit.maps('df')['presentation'][place]:.0f})", end=" = ")
print(f"{fit.maps('t')['presentation'][place]:.2f}; the score test's t = {slope.stat[place]:.2f}")

# %%
# Here they are close, since all simulated children habituate alike. Where children differ, lme4's t
# is too large without the slope. Report the map's, as :meth:`~mne_lme.StatMap.describe` does.

print(fear.describe())
