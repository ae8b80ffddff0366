"""Compare generated formulas with lme4 and lmerTest: criterion, rank and type III tests.

    python -m benchmarks.formulas [--number 600] [--fits fits.jsonl]

R's results are kept in ``--fits``, and made only if that file is missing. The sample that the tests
use is made with ``--number 60 --fits tests/model/design/lmerTest/generated.jsonl``.
"""

import argparse
import json
import subprocess
import tempfile
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd

import mne_lme
from benchmarks import formula_grammar
from mne_lme.model.design.formula import expression

RESULTS = Path(__file__).with_name("results") / "formulas.csv"
SILENT = "differs silently"


def run_r(table: pd.DataFrame, formulas: list[str], fits: Path) -> None:
    """Write R's result for each formula as a line of JSON."""
    table.to_csv(fits.with_suffix(".csv"), index=False)
    with tempfile.TemporaryDirectory() as folder:
        (listed := Path(folder) / "formulas.txt").write_text("\n".join(formulas) + "\n")
        script = Path(__file__).with_suffix(".R")
        subprocess.run(["Rscript", script, fits.with_suffix(".csv"), listed, fits], check=True)


def read_table(path: Path) -> pd.DataFrame:
    """Read the table that R was given."""
    return pd.read_csv(
        path, dtype={"code": str, "ord": pd.CategoricalDtype(["lo", "mid", "hi"], ordered=True)}
    )


def differences(
    fit: mne_lme.LMMFit, tests: pd.DataFrame, expected: dict[str, Any]
) -> dict[str, str]:
    """Name what is not as in R, and say how."""
    x, found = fit.design.fixed.values, {}
    if x.shape[1] != expected["rank"]:
        return {"rank": f"{x.shape[1]}, not {expected['rank']}"}
    # The REML criterion has a constant that depends on the coding, which differs in two cases.
    recoded = expected["dropped"] or any(
        f.node.text.startswith("ord") for f in fit.design.fixed.factors
    )
    shift = 2 * np.log(np.abs(np.diag(np.linalg.qr(x, "r")))).sum() - expected["log_det"]
    if abs(gap := fit.deviance - bool(recoded) * shift - expected["deviance"]) > 1e-3:
        found["criterion"] = f"by {gap:.4g}"
    if len(tests) != len(expected["tests"]):
        found["number of tests"] = f"{len(tests)}, not {len(expected['tests'])}"
    terms, columns = fit.design.fixed.terms, ["F", "df_num", "df_den"]
    names = {frozenset(f.node.text for f in term.factors): term.name for term in terms}
    for test in expected["tests"]:
        name = names[frozenset(expression(text).text for text in test["factors"])]
        ours, theirs = tests.loc[name, columns], np.array([test[key] for key in columns], float)
        if not np.allclose(ours, theirs, [2e-3, 0, 1e-2], [1e-4, 0, 0]):
            found[name] = f"{ours.round(3).tolist()}, not {theirs.round(3).tolist()}"
    return found


def judge(table: pd.DataFrame, expected: dict[str, Any]) -> tuple[str, str]:
    """Return how a formula fared, and the details."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            fit = mne_lme.fit_lmm(table, expected["formula"])
        except ValueError as error:
            if "error" in expected:
                return "both refuse", str(error)
            return "refused, R drops columns" if expected["dropped"] else "refused", str(error)
        if "error" in expected:
            return "only R refuses", expected["error"]
        tests = fit.anova()
    told = [str(one.message) for one in said if "depends on how" in str(one.message)]
    told += tests.attrs.get("notes", [])
    if not (found := differences(fit, tests, expected)):
        return "same", " ".join(told)
    details = "; ".join(f"{what}: {how}" for what, how in found.items())
    # A note on averaging covers only the terms that it names.
    averaged = [note for note in told if "average over all" in note]
    covered = len(told) > len(averaged) or all(repr(what) in "".join(averaged) for what in found)
    return "differs, and says so" if covered else SILENT, f"{details}. {' '.join(told)}"


def main() -> None:
    """Run the comparison, and store each formula's outcome."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--number", type=int, default=600)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--fits", type=Path, default=Path(tempfile.mkdtemp()) / "fits.jsonl")
    options = parser.parse_args()
    mne.set_log_level("ERROR")
    if not options.fits.exists():
        formulas = [formula_grammar.formula(n, options.seed) for n in range(options.number)]
        run_r(formula_grammar.study(options.seed), formulas, options.fits)
    table, rows = read_table(options.fits.with_suffix(".csv")), []
    for expected in map(json.loads, options.fits.read_text().splitlines()):
        rows.append((expected["formula"], *judge(table, expected)))
    if len(rows) >= 500:
        pd.DataFrame(rows, columns=["formula", "outcome", "detail"]).to_csv(RESULTS, index=False)
    print(dict(Counter(outcome for _, outcome, _ in rows)))


if __name__ == "__main__":
    main()
