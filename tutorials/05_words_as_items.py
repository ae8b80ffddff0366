"""
Words as items: three tests compared
====================================

Sixteen readers see the same 40 words, half of them concrete and half abstract. Concreteness varies
*between* words, and every word has an N400 of its own. A claim about concrete words must therefore
hold for new words as well as for new readers. The three methods of :func:`~mne_lme.mass_test` fit
the same formula, but only one of them makes that claim.
"""

# %%
# The study
# ---------
# Concrete words deepen a centro-parietal N400 by 4 µV. Words vary around that with an SD of 2.5 µV,
# readers with 2 µV, and the noise of a trial has 4 µV.

import warnings

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

import mne_lme

mne.set_log_level("WARNING")
rng = np.random.default_rng(0)

montage = mne.channels.make_standard_montage("biosemi16")
info = mne.create_info(montage.ch_names, 40.0, "eeg").set_montage(montage)
places = montage.get_positions()["ch_pos"]
distance = np.array([np.linalg.norm(places[name] - places["Pz"]) for name in info.ch_names])
times = np.arange(32) / 40
n400 = np.outer(np.exp(-((distance / 0.09) ** 2)), np.exp(-(((times - 0.4) / 0.1) ** 2)))

words = pd.DataFrame({"word": range(40), "kind": ["abstract", "concrete"] * 20})
words["depth"] = -4 * (words["kind"] == "concrete") + rng.normal(0, 2.5, 40)
trials = pd.DataFrame({"subject": range(16), "own": rng.normal(-5, 2, 16)}).merge(words, "cross")

noise = gaussian_filter1d(rng.standard_normal((len(trials), *n400.shape)), 1)
data = np.multiply.outer((trials["own"] + trials["depth"]).to_numpy(), n400)
data += 4 * noise / noise.std()
epochs = mne.EpochsArray(1e-6 * data, info, metadata=trials[["subject", "word", "kind"]])

# %%
# One fit, three tests
# --------------------
# lmeEEG and MELD warn that they do not suit this design. We catch the warnings to print them. To be
# quick this page draws few permutations; keep the default of 2,000 for a paper.

fit = mne_lme.fit_mass(epochs, "~ kind + (1|subject) + (1|word)")
methods = ["score", "lmeeeg", "meld"]
with warnings.catch_warnings(record=True) as cautions:
    warnings.simplefilter("always")
    maps = {name: fit.test("kind", method=name, n_permutations=200, rng=0) for name in methods}
for caution in cautions:
    print(caution.message)

figure, axes = plt.subplots(1, 3, figsize=(11, 4), layout="constrained")
for ax, (method, result) in zip(axes, maps.items(), strict=True):
    result.plot_image(axes=ax, title=method, show=False)
plt.show()

# %%
# All three find the N400. The colour scales differ, since the statistics do: lmeEEG's t takes the
# 640 trials as independent, and MELD's is a weighted sum over components. The line ``over:`` says
# what each result generalises over.

print(maps["score"])
print(maps["lmeeeg"])

# %%
# A difference that is not there
# ------------------------------
# Now deal the words into two lists by lot. The lists mean nothing, so a test at the 5% level should
# find a difference in about one deal of twenty. We leave ``kind`` in the model, and test ``lot``.

n_deals = 20
alarms = dict.fromkeys(methods, 0)
for deal in range(n_deals):
    lots = rng.permutation(["first", "second"] * 20)
    metadata = epochs.metadata.assign(lot=lots[trials["word"]])
    dealt = mne_lme.fit_mass(epochs, "~ kind + lot + (1|subject) + (1|word)", metadata=metadata)
    for method in methods:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "method=.* is not valid")
            result = dealt.test("lot", method=method, n_permutations=39, rng=deal)
        alarms[method] += int(result.mask.any())

figure, ax = plt.subplots(figsize=(5.5, 3), layout="constrained")
ax.bar([f"{method}: {count}" for method, count in alarms.items()], list(alarms.values()))
ax.axhline(0.05 * n_deals, color="black", linestyle="--", label="Expected at the 5% level")
ax.set(ylabel=f"Deals with a finding, of {n_deals}", ylim=(0, n_deals), yticks=range(0, 21, 5))
ax.legend(loc="upper left")
plt.show()

# %%
# Why they differ
# ---------------
# The two shuffling methods find a difference far too often. By chance, one list gets more of the
# words with a deep N400. Every reader sees the same words, so every reader shows that same chance
# difference.
#
# - **The score test** measures its error over words and over readers, and flips the signs of whole
#   words and whole readers. Chance differences between words are part of its null.
# - **lmeEEG** subtracts the fitted random effects, and shuffles single trials within each reader.
#   The difference between the lists stays in the observed map, and is in none of the shuffled ones.
# - **MELD** keeps the features at which readers agree, and shuffles within readers too. Here they
#   agree because they share the words.
#
# Use the default, ``method="score"``, unless you are reproducing a published analysis.
# :doc:`/choosing` gives each method's false-positive rate in many designs.
