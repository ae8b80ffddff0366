import subprocess
import sys

import pytest

from mne_lme import __main__ as command
from mne_lme.runtime import kernel_cache

AFTER_THE_COMMAND = """
import gc, runpy, sys, warnings
import numba, numpy as np, mne_lme
from mne_lme.runtime.kernel_cache import KernelCache

sys.argv[1:] = ["compile"]
runpy.run_module("mne_lme", run_name="__main__")
kernels = [k for k in gc.get_objects() if type(k) is numba.core.registry.CPUDispatcher]
kernels = [k for k in kernels if isinstance(k._cache, KernelCache)]
before = {k: len(k.signatures) for k in kernels}
assert len(kernels) > 10 and all(before.values()), before

warnings.simplefilter("ignore")
epochs = mne_lme.decode_events(mne_lme.datasets.simulate_faces(n_subjects=8, rng=0))
formula = "~ emotion + (emotion|subject) + (1|actor)"
options = {"n_permutations": 10, "tmin": 0.1, "tmax": 0.2, "verbose": "error"}
for more in {}, {"variances": "pooled", "correction": "cluster"}, {"method": "lmeeeg"}:
    mne_lme.mass_test(epochs, formula, **options, **more)
mne_lme.tfce(np.ones((3, 4), np.float32))
assert before == {k: len(k.signatures) for k in kernels}, [(k, k.signatures) for k in kernels]
"""


def test_after_the_command_nothing_is_left_to_compile():
    done = subprocess.run([sys.executable, "-c", AFTER_THE_COMMAND], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "They are in" in done.stdout


def test_the_command_fails_if_it_could_store_nothing(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["mne_lme", "compile"])
    monkeypatch.setattr(command, "_compile", lambda: None)
    monkeypatch.setattr(kernel_cache, "unsaved", ["tfce._enhance"])
    with pytest.raises(SystemExit, match="could not be stored.*NUMBA_CACHE_DIR"):
        command._main()
