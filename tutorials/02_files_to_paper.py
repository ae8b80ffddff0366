"""
From files to the paper
=======================

A cue points left or right, and a target follows on the cued side (valid) or, one time in four, on
the other (invalid). Does an invalid cue change the response to the target? This tutorial takes a
folder of cleaned epochs with named events to the figure, the paragraph and the table of a paper.
"""

# %%
# Stand-ins for your files
# ------------------------
# This cell only writes a study: 20 people in two sessions, whose P3 is on average 3 µV larger after
# an invalid cue. Skip it when you have your own.

import tempfile
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

import mne_lme

mne.set_log_level("WARNING")
rng = np.random.default_rng(0)
scratch = tempfile.TemporaryDirectory()
folder = Path(scratch.name)

info = mne.create_info(mne.channels.make_standard_montage("biosemi32").ch_names, 64.0, "eeg")
places = np.array([channel["loc"][:3] for channel in info.set_montage("biosemi32")["chs"]])
nearness = np.exp(-np.sum((places[:, None] - places) ** 2, axis=2) / 0.08**2)
times = np.arange(-13, 48) / 64
p3 = np.outer(nearness[info.ch_names.index("Pz")], np.exp(-(((times - 0.38) / 0.09) ** 2)))
event_id = {"valid/left": 1, "valid/right": 2, "invalid/left": 3, "invalid/right": 4}

people = [f"sub-{number:02}" for number in range(1, 21)]
for person in people:
    size, effect = rng.normal([6, 3], [2, 1.5])
    (folder / person).mkdir()
    for session in (1, 2):
        codes = rng.permutation([1, 1, 1, 2, 2, 2, 3, 4] * 8)[: rng.integers(30, 65)]
        noise = nearness @ gaussian_filter1d(rng.standard_normal((len(codes), *p3.shape)), 1.5)
        noise *= rng.lognormal(2, 0.4, (len(codes), 1, 1)) / noise.std()
        data = 1e-6 * (np.multiply.outer(size + effect * (codes > 2), p3) + noise)
        events = np.column_stack([128 * np.arange(len(codes)), 0 * codes, codes])
        run = mne.EpochsArray(data, info, events, times[0], event_id, baseline=(None, 0))
        run.save(folder / person / f"{person}_ses-{session}_task-cueing_epo.fif")
participants = pd.DataFrame({"participant_id": people, "group": ["young", "old"] * 10})
participants.to_csv(folder / "participants.tsv", sep="\t", index=False)

# %%
# Read the study
# --------------
# Subjects and sessions come from the paths. ``tags`` splits event names such as ``valid/left`` into
# columns, and :func:`~mne_lme.join_table` adds each person's row of a table. If your Epochs have
# metadata already, pass the paths straight to the test (:doc:`/input`).

paths = sorted(folder.rglob("*_epo.fif"))
epochs = mne_lme.decode_events(paths, tags=["validity", "side"])
epochs = mne_lme.join_table(epochs, folder / "participants.tsv")
print(epochs[0].metadata.head(3).to_string())

# %%
# Count the trials before any test. The paper needs these numbers, and a misread file shows here.

print(mne_lme.roi.count_trials(epochs, "validity").by_condition.round(1).to_string())

# %%
# Test what you planned
# ---------------------
# The formula, the times, the weighting and the question were fixed before looking at any effect
# (:doc:`/reporting`). The contrast sets the direction of the difference.

formula = "~ validity * group + side + (validity|subject) + (1|subject:session)"
terms = {
    "cueing": mne_lme.Contrast("validity", {"invalid": 1, "valid": -1}),
    "cueing by group": "validity:group",
}
maps = mne_lme.mass_test(epochs, formula, terms=terms, tmin=0, noise="trial", rng=0)
print(maps.summary()[["term", "p_value", "channel", "time", "stat"]].round(4))

# %%
# The figure
# ----------
# The conditions stand above their difference. Read the evidence from the band of the difference,
# and the bar below it. With no arguments, the plot takes the channels of the significant cluster;
# we name the region that we planned.

cueing = maps["cueing"]
parietal = {"Parietal": ["CP1", "CP2", "Pz"]}
figure = cueing.plot_erp(regions=parietal)
figure.savefig(folder / "figure_1.pdf")

# %%
# The paragraph
# -------------

print(cueing.describe())

# %%
# How large?
# ----------
# A cluster overstates its effect, since the data chose it. The planned region and window do not.
# Results keep the data's units, here volts.

sizes = cueing.intervals(parietal, {"P3": (0.3, 0.45)}).iloc[0]
print(f"{sizes.estimate * 1e6:.2f} µV [{sizes.ci_low * 1e6:.2f}, {sizes.ci_high * 1e6:.2f}]")
print(f"t({sizes.df:.1f}) = {sizes.stat:.2f}, d = {sizes.d:.2f}")

# %%
# The groups did not differ significantly. The interval says how large a difference could have been
# missed.

print(maps["cueing by group"].describe())

# %%
# In whom?
# --------
# :meth:`~mne_lme.StatMap.influence` gives the statistic without each person. These three matter
# most, and the effect stands without any one of them.

influence = cueing.influence(picks=parietal["Parietal"], window=(0.3, 0.45))
print(influence.nsmallest(3, "stat_without")[["subject", "weight", "stat_without"]].round(2))

# %%
# Keep it
# -------
# One file holds all the maps with their formula, options and seed, and
# :func:`~mne_lme.read_result` opens it. The :doc:`report </report>` adds diagnostics and a draft of
# the methods paragraph with its references.

maps.save(folder / "cueing.h5")
maps.cluster_table().to_csv(folder / "clusters.csv", index=False)
report = mne.Report(title="Cueing")
mne_lme.add_to_report(report, maps)
report.save(folder / "report.html", open_browser=False)

# %%
# The folder was a temporary one. Leave out this last line to look at what was saved.

scratch.cleanup()
