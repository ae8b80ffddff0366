"""Run this copy of mne-lme, or the first release, in processes of their own."""

import io
import os
import pickle
import re
import subprocess
import sys
import tarfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.peers import ONE_THREAD
from benchmarks.timing import seconds

RELEASE = "1b1f16a"
_ROOT = Path(__file__).parents[1]

# The time of a few features is taken off, since setting up is no part of a feature's cost.
_FITS = """
import pickle, sys, time, warnings
import mne_lme
warnings.simplefilter("ignore")
path, found, few = sys.argv[1], {}, 16
with open(path, "rb") as file:
    jobs = pickle.load(file)
for name, (table, y, formula) in jobs.items():
    times = []
    for count in few, few, y.shape[1]:
        start = time.perf_counter()
        fit = mne_lme.fit_mass(y[:, :count].copy(), formula, metadata=table, verbose="error")
        fit.df
        times.append(time.perf_counter() - start)
    found[name] = (times[2] - times[1]) / (y.shape[1] - few), fit.deviance, fit.beta / fit.se
with open(path, "wb") as file:
    pickle.dump(found, file)
"""


@dataclass(frozen=True)
class Version:
    """A source tree, with a folder for its compiled kernels that is empty at first."""

    source: Path
    folder: Path

    def run(self, code: str, *arguments: object) -> float:
        """Run Python code in a new process; return its seconds."""
        self.folder.mkdir(exist_ok=True)
        own = {"PYTHONPATH": str(self.source), "NUMBA_CACHE_DIR": str(self.folder)}
        env = os.environ | ONE_THREAD | own | {"MPLBACKEND": "Agg", "TQDM_DISABLE": "1"}
        command = [sys.executable, "-c", code, *map(str, arguments)]
        quiet = {"stdout": subprocess.DEVNULL, "check": True}
        return seconds(lambda: subprocess.run(command, cwd=self.folder, env=env, **quiet))

    def fits(self, jobs: dict[str, tuple[pd.DataFrame, np.ndarray, str]]) -> dict[str, tuple]:
        """Fit each (table, y, formula); return the seconds a feature, the criteria and t."""
        self.folder.mkdir(exist_ok=True)
        path = self.folder / "jobs.pickle"
        path.write_bytes(pickle.dumps(jobs))
        self.run(_FITS, path)
        return pickle.loads(path.read_bytes())


def both(folder: Path) -> tuple[Version, Version]:
    """Return this copy, and the release as git has it."""
    archive = subprocess.check_output(["git", "archive", RELEASE, "mne_lme"], cwd=_ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder / "release", filter="data")
    return Version(_ROOT, folder / "ours"), Version(folder / "release", folder / "theirs")


def readme_analysis() -> str:
    """Return the example in the release's README."""
    text = subprocess.check_output(["git", "show", f"{RELEASE}:README.md"], cwd=_ROOT).decode()
    return re.findall(r"```python\n(.*?)```", text, re.DOTALL)[0]
