"""Record a release, in an environment that has that release installed.

    python tests/released/make.py 1b1f16a

The folder stands for the programs and files that users hold, so it is never written again.
"""

import json
import sys
from pathlib import Path

import numpy as np
import programs

import mne_lme

if __name__ == "__main__":
    folder = Path(__file__).with_name(sys.argv[1])
    folder.mkdir()
    lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in programs.public_names().items()]
    (folder / "names.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    found = {name: analysis() for name, analysis in programs.ANALYSES.items()}
    for name, result in programs.results_to_save():
        result.save(folder / f"{name}.h5")
        found[f"{name}.h5"] = programs.contents(mne_lme.read_result(folder / f"{name}.h5"))
    flat = {f"{name}: {key}": value for name, one in found.items() for key, value in one.items()}
    np.savez_compressed(folder / "numbers.npz", **flat)
