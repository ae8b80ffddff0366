"""A seeded table, and seeded formulas on it as R users write them."""

import numpy as np
import pandas as pd

NUMBERS = ("x", "rt", "`my z`", "n.trials")
FACTORS = ("a", "b", "c", "ok", "`Trial type`", "ord")

# None has a '|', which lme4 takes for the bar of a random term even inside I().
_LOGICAL = (
    "{n} > median({n})", "rt > 500", "!(x <= 3 & rt > 450)", "x > 2 & ok", "!ok", "ok == T",
    "b == 'u'", 'b != "w"', "b %in% c('u', 'v')", "!(b %in% 'w')", "k %in% 2:3", "k %% 2 == 0",
    "ord >= 'mid'", "xor(ok, x > 3)", "!x > 3 & T", "k == '2'", "{n} < quantile({n}, 0.4)",
)  # fmt: skip
_NUMERIC = (
    "I({n}^2)", "I({n} / 10 - 1)", "log(rt)", "log(x, 2)", "log10(rt)", "log1p(x)", "sqrt(x)",
    "exp(-x / 2)", "abs(`my z`)", "I(1000 / rt)", "I(-x^-2)", "I(x * `my z`)", "I({n} - mean({n}))",
    "I(({n} - mean({n})) / sd({n}))", "scale({n})", "scale({n}, scale = F)", "scale({n}, T, F)",
    "scale({n}, center = FALSE)", "scale({n}, center = 3, scale = 2)", "scale(log(rt))",
    "as.numeric({l})", "ifelse({l}, 0.5, -0.5)", "ifelse({l}, x, 0)", "I(({l}) * {n})",
    "I((x > 3) + (rt > 500))", "as.numeric(ord)", "as.numeric(factor(b))", "as.integer(x)",
    "as.numeric(code)", "as.numeric(as.character(factor(k)))", "pmin(x, 4)", "pmax({n}, 0, x)",
    "round(x)", "I(rt %/% 100)", "sin(2 * pi * x / 5)", "k", "within({n}, s)", "between({n}, s)",
    "within(a, s)", "scale(ok)",
)  # fmt: skip
_BASES = (
    "poly({n}, 2)", "poly({n}, degree = 3)", "poly(x, 2, raw = TRUE)", "poly(log(rt), deg = 2)",
    "ns({n}, 3)", "splines::ns({n}, df = 2)", "ns(x, knots = c(2, 4))", "bs({n}, df = 4)",
    "ns(x, 3, Boundary.knots = c(1.5, 5))", "splines::bs(x, degree = 2, knots = 3)",
    "ns(rt, knots = quantile(rt, c(0.3, 0.6)))", "within(b, s)", "between(b, s)",
)  # fmt: skip
_CATEGORICAL = (
    "I({l})", "({g})", "factor({l})", "factor(k)", "as.factor(k)", "C(b, contr.sum)", "C(a, sum)",
    "C(b, contr.helmert)", "C(factor(k), base = 2)", "relevel(b, ref = 'w')", "relevel(b, 2)",
    "relevel(factor(k), ref = '3')", "factor(b, levels = c('w', 'u', 'v'))", "ordered(k)",
    "factor(k, labels = c('one', 'two', 'three'))", "ifelse({l}, 'yes', 'no')", "cut(x, 3)",
    "cut(rt, c(-Inf, 450, 550, Inf))", "interaction(a, c)", "as.character(k)", "code", "I(b)",
    "cut(x, quantile(x, 0:2 / 2), include.lowest = TRUE)", "as.logical(k - 1)",
)  # fmt: skip
_SHAPES = (
    "{0}", "{0} + {1}", "{0} + {1} + {2}", "{0} * {1}", "{0} * {1}", "{0} * {1}", "{0} * {1} + {2}",
    "{0} * {1} * {2}", "{0} * ({1} + {2})", "({0} + {1} + {2})^2", "{0} + {1} + {0}:{1}",
    "{1}:{0} + {0} + {1}", "{0} * {1} * {2} - {0}:{1}:{2}", "{0} * {1} - {0}:{1}", "{0} / {1}",
    "{0} + {1} %in% {0}", "({0} + {1}) / {2}", "{0} + {0}:{1}", "{0}:{1}", "{2} + {0}:{1}",
    "{0}:{1} + {0}:{2}", "{0} * {1} - {0}", "(1 + {0}) * {1}", "{0} + {1} + {0}",
)  # fmt: skip
_INTERCEPTS = (
    "0 + {}", "{} - 1", "-1 + {}", "{} + 0", "1 + {}", "{} - 1 + 1", "0 + {} + 1", "{} - 0",
    "{} + -1", "({} - 1)", "{} - (1)",
)  # fmt: skip
_LEFT = (
    "y - base", "I(y - base)", "log(y + 20)", "y * 1000", "-y", "y / 2 + base", "scale(y)",
    "(y - base)^2", "abs(y)", "`y`", "y / sd(y)", "y + ok",
)  # fmt: skip
_OFFSETS = ("offset(base)", "offset(log(rt))", "offset(base / 2) + offset(x)")
_RANDOM = (
    "(1|s)", "(1 | s)", "(1|s)", "(1|s) + (1|item)", "(1|s/a)", "(1|s) + (1|s:c)", "(a|s)",
    "(`my z`||s)", "(1 + scale(x)|s)", "(0 + a|s)", "(a - 1|s) + (1|item)", "(I(x > 3)|s)",
    "(1|s) + (0 + as.numeric(ok)|s)", "(within(x, s)|s)", "((1|item))",
)  # fmt: skip


def study(seed: int = 0) -> pd.DataFrame:
    """Return 360 unbalanced trials of 12 subjects, with a column of each common type."""
    rng, n = np.random.default_rng(seed), 360
    s, item = np.arange(n) % 12, rng.integers(10, size=n)
    table = pd.DataFrame(
        {
            "s": s,
            "item": item,
            "a": rng.choice(["p", "q"], n, p=[0.4, 0.6]),
            "b": rng.choice(["u", "v", "w"], n),
            "c": rng.choice(["i", "j"], n),
            "Trial type": rng.choice(["go", "stop"], n),
            "ok": rng.random(n) < 0.6,
            "ord": pd.Categorical.from_codes(rng.integers(3, size=n), ["lo", "mid", "hi"], True),
            "code": rng.choice(["10", "20", "40"], n),
            "k": rng.integers(1, 4, n),
            "x": rng.uniform(1, 6, n).round(3),
            "rt": (500 * np.exp(0.2 * rng.normal(size=n) + rng.normal(0, 0.1, 12)[s])).round(1),
            "my z": rng.normal(size=n).round(3),
            "n.trials": rng.integers(5, 40, n),
            "base": rng.normal(size=n).round(3),
        }
    )
    slopes = np.column_stack([np.ones(n), table.a == "q", table.c == "j", table.ok, table.x / 2])
    y = (slopes * (0.3 + 0.7 * rng.normal(size=(12, 5))[s])).sum(axis=1) + rng.normal(size=n)
    y += 0.6 * rng.normal(size=10)[item] + table["my z"] * rng.normal(0, 0.5, 12)[s]
    return table.assign(y=(y + table.base).round(3))


def _pick(rng: np.random.Generator, choices: tuple[str, ...]) -> str:
    return choices[rng.integers(len(choices))]


def predictor(rng: np.random.Generator) -> str:
    """Draw a column or an expression."""
    kinds = (FACTORS, NUMBERS, _NUMERIC, _BASES, _CATEGORICAL)
    template = _pick(rng, kinds[rng.choice(5, p=[0.3, 0.1, 0.25, 0.1, 0.25])])
    n = _pick(rng, NUMBERS)
    logical = _pick(rng, _LOGICAL).format(n=n)
    return template.format(n=n, l=logical, g=_pick(rng, ("rt > 500", "b == 'u'", "!ok")))


def formula(number: int, seed: int = 0) -> str:
    """Draw one formula."""
    rng = np.random.default_rng([seed, number])
    fixed = _pick(rng, _SHAPES).format(*(predictor(rng) for _ in range(3)))
    if rng.random() < 0.2:
        fixed = _pick(rng, _INTERCEPTS).format(fixed)
    if rng.random() < 0.1:
        fixed += f" + {_pick(rng, _OFFSETS)}"
    left = _pick(rng, _LEFT) if rng.random() < 0.3 else "y"
    return f"{left} ~ {fixed} + {_pick(rng, _RANDOM)}"
