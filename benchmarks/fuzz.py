"""Feed the formula parser or the result reader with damaged and hostile input.

    (ulimit -v 4000000; timeout 700 python -m benchmarks.fuzz formulas --seconds 600)
    (ulimit -v 4000000; timeout 700 python -m benchmarks.fuzz files --seconds 600)

An input must work, or end within the time allowed in an error that the package itself words.
Nothing in it may be compiled, run or imported: an audit hook watches for that. Any other outcome is
printed with the input's number, which ``--first`` goes back to.
"""

import argparse
import copy
import faulthandler
import inspect
import re
import signal
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import mne
import numpy as np

import mne_lme
from benchmarks import formula_grammar
from mne_lme.model.design import grid
from mne_lme.model.design.design import build_design
from mne_lme.model.design.hypotheses import read_hypotheses
from mne_lme.model.design.language.functions import FUNCTIONS
from mne_lme.results import storage

CPU_SECONDS = 10
MARK = "fuzz_mark"
HOSTILE = (
    f"__import__('{MARK}')",
    f"poly(x, 1) + I(__import__('{MARK}') or x)",
    f"I(exec('import {MARK}'))",
    f"{{{MARK}}}",
    f"x` + {MARK}() + `x",
)
_SIGNS = "+ - * / : ^ ** | || & && ! == != < >= %in% %% %/% = , ( ) [ ] ~ ` ' \" \\ . :: $ # { %"
_VALUES = (
    "0", "1", "2", "3", "-1", "0.5", "100", "1e9", "1e308", "1e-320", "1e999", "9" * 400, "Inf",
    "T",
    "FALSE", "NA", "pi", "'u'", "''", "'center'", "'extend'", "c()", "c(1, 2)", "c('u', 1)", "1:3",
    "[[1, 0], [0, 1], [1, 1]]", "[]", "[[]]", "contr.sum", "contr.poly", "sum", "x", "x", "rt", "k",
    "a", "b", "ok", "ord", "code", "s", "s:a", "when", "poly(x, 2)", "mean(x)", "(x > 3)",
)  # fmt: skip
_FIELDS: tuple = (
    None, True, -1, 0, 2**70, 1.5, float("nan"), "", "x", [], [[]], [None], ["x"], {}, {"a": 1},
    np.zeros(0), np.zeros((), int), np.ones((2, 2)), np.array([-5, 10**9]), [10**9, 10**9],
    *HOSTILE,
)  # fmt: skip

Rng = np.random.Generator


def _pick(rng: Rng, choices: Any) -> Any:
    return choices[rng.integers(len(choices))]


def wild_expression(rng: Rng, depth: int = 3) -> str:
    """Draw an expression that parses, with no regard for what functions take."""
    roll = rng.random()
    if depth == 0 or roll < 0.35:
        return _pick(rng, _VALUES) if roll > 0.02 else f"`{_pick(rng, HOSTILE[:4])}`"
    if roll < 0.55:
        left, right = (wild_expression(rng, depth - 1) for _ in range(2))
        return f"({left} {_pick(rng, _SIGNS.split()[:19])} {right})"
    function = _pick(rng, list(FUNCTIONS))
    own = list(inspect.signature(FUNCTIONS[function]).parameters)[2:]
    arguments = [_pick(rng, ("x", "x", "b", "k", wild_expression(rng, depth - 1)))]
    for _ in range(
        min(rng.choice(4, p=[0.25, 0.45, 0.25, 0.05]), len(own) + (rng.random() < 0.05))
    ):
        name = f"{_pick(rng, own or ['call', 'x', '_'])}=" if rng.random() < 0.5 else ""
        arguments.append(name + wild_expression(rng, max(depth - 2, 0)))
    return f"{function}({', '.join(arguments[rng.random() < 0.03 :])})"


def wild_formula(rng: Rng) -> str:
    """Draw a formula of wild expressions, or a good one with some of its tokens changed."""
    if rng.random() < 0.7:
        places = (
            "y ~ a * {} + (1|s)",
            "y ~ {} + (1|s)",
            "{} ~ a + (1|s)",
            "y ~ ({}|s)",
            "y ~ (1|{})",
        )
        return _pick(rng, places).format(_pick(rng, ("{}", "I({})")).format(wild_expression(rng)))
    tokens = re.findall(r"[\w.]+|.", formula_grammar.formula(int(rng.integers(2**31))))
    for _ in range(rng.integers(1, 4)):
        start = int(rng.integers(len(tokens) + 1))
        stop = start + int(rng.integers(3))
        new = (
            "", _pick(rng, _SIGNS.split()), _pick(rng, _VALUES), _pick(rng, HOSTILE),
            wild_expression(rng), chr(rng.integers(0x3000)), f"`{_pick(rng, HOSTILE)}`",
            "".join(tokens[start : start + 6]) * int(2 ** rng.integers(10)),
        )  # fmt: skip
        tokens[start:stop] = [_pick(rng, new)]
    return "".join(tokens)


def formula_cases(folder: Path) -> Callable[[Rng], tuple[str, Callable]]:
    """Return a maker of formulas, which are evaluated, tested, averaged and predicted from."""
    table = formula_grammar.study()[:120]
    table = table.assign(when=np.datetime64("2024-01-01") + np.arange(120).astype("m8[D]"))
    table = table.assign(**dict.fromkeys(HOSTILE, table.base**2))

    def use(formula: str) -> None:
        design = build_design(formula, table, with_response=True)
        design.response()
        read_hypotheses(design, None)
        np.testing.assert_allclose(
            design.fixed.encode(design.predictors[:9]), design.fixed.values[:9], 1e-6, 1e-9
        )
        for factor in design.fixed.factors[:2]:
            grid.marginal_means(design, factor.columns[:1])

    return lambda rng: (formula := wild_formula(rng), partial(use, formula))


def _places(value: Any) -> Iterator[tuple[Any, Any]]:
    """Yield each container in a payload, with each of its first keys."""
    keys = list(value) if isinstance(value, dict) else range(min(len(value), 3))
    for key in keys:
        yield value, key
        if isinstance(value[key], dict | list):
            yield from _places(value[key])


def _changed_field(rng: Rng, old: Any) -> Any:
    if isinstance(old, np.ndarray) and old.ndim and rng.random() < 0.7:
        return _pick(
            rng, (old[1:], old[None], old.T, old * 0, old == 0, old * np.nan, old * 10.0**9)
        )
    if isinstance(old, str) and "~" in old:
        return wild_formula(rng)
    return copy.deepcopy(_pick(rng, _FIELDS))


def file_cases(folder: Path) -> Callable[[Rng], tuple[str, Callable]]:
    """Return a maker of files with damaged bytes, or with false fields under a true checksum."""
    table, right = formula_grammar.study()[:120], "~ a * scale(x) + I(rt > 500) + (1|s)"
    info = mne.create_info(["Fz", "Cz", "Pz", "C3"], 100.0, "eeg").set_montage("biosemi64")
    data = np.random.default_rng(0).normal(size=(120, 4, 3))
    epochs = mne.EpochsArray(data, info, metadata=table)
    mne_lme.fit_lmm(table, f"y {right}").save(folder / "table.h5")
    mne_lme.fit_mass(epochs, right, noise="subject").save(folder / "fit.h5")
    maps = mne_lme.mass_test(epochs, right, terms=["a", "scale(x)"], n_permutations=20, rng=0)
    maps.save(folder / "maps.h5")
    maps["a"].save(folder / "map.h5")
    released = sorted(Path(__file__).parents[1].glob("tests/released/*/*.h5"))
    sources = [*sorted(folder.glob("*.h5")) * 3, *released]
    payloads, path = {source: storage.read(source) for source in sources}, folder / "case"

    def use() -> None:
        result = mne_lme.read_result(path)
        if hasattr(result, "emmeans"):  # the only calls that read a file's formula
            result.emmeans("cond" if "cond" in result.formula else "a")

    def make(rng: Rng) -> tuple[str, Callable]:
        source = _pick(rng, sources)
        if rng.random() < 0.6:
            content = np.fromfile(source, np.uint8)
            for start in rng.integers(content.size, size=2 ** rng.integers(5)):
                content[start : start + _pick(rng, (1, 1, 4, 8))] = _pick(
                    rng, (0, 255, rng.integers(256))
                )
            content[: rng.integers(content.size) if rng.random() < 0.05 else None].tofile(path)
            return f"bytes of {source.name}", use
        kind, payload = copy.deepcopy(payloads[source])
        places = list(_places(payload))
        holder, key = _pick(rng, places) if rng.random() < 0.9 else (payload, "formula")
        new = _changed_field(rng, holder[key] if key != "formula" else "~")
        holder[key] = new
        if rng.random() < 0.1:
            del holder[key]
        storage.write(path, kind, payload, overwrite=True)
        return f"{key!r} of {source.name} = {new!r}", use

    return make


class _Overdue(BaseException):
    pass


def _overdue(*_: object) -> None:
    raise _Overdue


def _is_clear(error: BaseException) -> bool:
    """Tell whether a ValueError comes from one of the package's own ``raise`` statements."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    own = "mne_lme" in Path(last.filename).parts and (last.line or "").startswith("raise")
    return own and isinstance(error, ValueError)


def main() -> None:
    """Try inputs until the time is up, and count their outcomes."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", choices=["formulas", "files"])
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--first", type=int, default=0)
    options, outcomes, seen = parser.parse_args(), Counter[str](), set()
    warnings.simplefilter("ignore")
    mne.set_log_level("ERROR")
    faulthandler.enable()
    signal.signal(signal.SIGPROF, _overdue)

    def watch(event: str, arguments: tuple) -> None:
        if event in ("compile", "import", "os.system", "subprocess.Popen") and MARK in str(
            arguments[:1]
        ):
            outcomes["code run"] += 1

    sys.addaudithook(watch)
    with tempfile.TemporaryDirectory() as folder:
        make = (formula_cases if options.target == "formulas" else file_cases)(Path(folder))
        number, end = options.first, time.monotonic() + options.seconds
        while time.monotonic() < end:
            text, use = make(np.random.default_rng(number))
            signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
            try:
                use()
                outcomes["worked"] += 1
            except (Exception, _Overdue) as error:
                outcomes["clear error" if _is_clear(error) else "other"] += 1
                where = traceback.extract_tb(error.__traceback__)
                own = [
                    f"{Path(f.filename).name}:{f.lineno}" for f in where if "mne_lme" in f.filename
                ]
                if not _is_clear(error) and (key := (type(error), *own[-1:])) not in seen:
                    seen.add(key)
                    print(number, ascii(text[:200]), ascii(error)[:200], own[-1:], flush=True)
            signal.setitimer(signal.ITIMER_PROF, 0)
            number += 1
    print(
        f"{number - options.first} inputs in {time.process_time():.0f} s of CPU: {dict(outcomes)}"
    )
    sys.exit(bool(outcomes["other"] or outcomes["code run"]))


if __name__ == "__main__":
    main()
