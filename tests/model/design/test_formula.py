"""Reading lme4's formulas, and refusing anything that is not one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_lme.model.design.design import build_design
from mne_lme.model.design.formula import parse_formula
from tests import brute


# The expansions are those of lme4's findbars().
@pytest.mark.parametrize(
    ("text", "fixed", "bars"),
    [
        ("y ~ a + (1|s)", "a", ["(1|s)"]),
        ("~ (1 | s) + a * b - 1", "a * b - 1", ["(1|s)"]),
        ("a + (1|s)", "a", ["(1|s)"]),
        ("~ (1|s)", "1", ["(1|s)"]),
        ("~ -1 + a + ((1|s))", "- 1 + a", ["(1|s)"]),
        ("~ (1|a/b/c)", "1", ["(1|a)", "(1|a:b)", "(1|a:b:c)"]),
        ("~ (1|a:b:c)", "1", ["(1|a:b:c)"]),
        ("~ (x||s)", "1", ["(1|s)", "(0 + x|s)"]),
        ("~ (0 + x * z||s)", "1", ["(0 + x|s)", "(0 + z|s)", "(0 + x:z|s)"]),
        ("~ (0+x|s)", "1", ["(0+x|s)"]),
        ("~ `a|b~c` +\n (`x y`||`my (id)`)", "`a|b~c`", ["(1|`my (id)`)", "(0 + `x y`|`my (id)`)"]),
        ("~ (a + b)^2 + as.factor(c) + (1|s)", "(a + b)**2 + factor(c)", ["(1|s)"]),
    ],
)
def test_formulas_are_split_as_lme4_does(text, fixed, bars):
    parsed = parse_formula(text)
    assert (parsed.fixed, list(map(str, parsed.bars))) == (fixed, bars)
    assert parse_formula(parsed.written()).bars == parsed.bars


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("~ a", "no random term"),
        ("y ~ a ~ (1|s)", "more than one '~'"),
        ("~ a + (1|s", "brackets"),
        ("~ a + 1|s", "brackets of its own"),
        ("~ a * (1|s)", "brackets of its own"),
        ("~ a + (|s)", "term is missing"),
        ("~ a + * (1|s)", "term is missing"),
        ("~ a - (1|s)", "cannot be subtracted"),
        ("~ (0|s)", "no effect"),
        ("~ (1|s + i)", "each need their own term"),
        ("~ Trial type + (1|s)", "Cannot read"),
        ("~ . + (1|s)", "Name each predictor"),
        ("~ 2:a + (1|s)", "arithmetic in I"),
        ("~ 1:a + (1|s)", "predictor on both sides"),
        ("~ a * offset(x) + (1|s)", "term of its own"),
        ("~ (offset(x)|s)", "belongs in the fixed part"),
        ("~ I(1 < x < 3) + (1|s)", "Join two comparisons with '&'"),
        ("~ k %in% c(1, 2) + (1|s)", r"write I\(x %in%"),
        ("~ d$x + (1|s)", "column alone"),
        ("~ poly(x, 2)[, 1] + (1|s)", "do not select"),
        ("~ scale(x, centre=F) + (1|s)", "takes 'x', 'center'"),
        ("~ `a + (1|s)", "not closed"),
        ("y ~", "nothing on its right"),
    ],
)
def test_a_malformed_formula_names_its_fault(text, message):
    with pytest.raises(ValueError, match=message):
        parse_formula(text)


@pytest.mark.parametrize(
    "term",
    [
        "open('{path}', 'w')",
        "I(open('{path}', 'w'))",
        "{{open('{path}', 'w')}}",
        "np.save('{path}', x)",
        "I(x.to_csv('{path}'))",
        "I(__import__('os').mkdir('{path}'))",
        "C(cond, levels=open('{path}', 'w'))",
        "I([open('{path}', 'w') for _ in x])",
        "I((lambda: open('{path}', 'w'))())",
        'I(f\'{{open("{path}", "w")}}\')',
        "I(`x'` + open('{path}', 'w') + `'`)",
        "contr.treatment.__init__('{path}')",
        "center(x, _state=x)",
        "sqrt(x, x)",
    ],
)
@pytest.mark.parametrize("place", ["~ {} + (1|subject)", "~ ({}|subject)", "{} ~ (1|subject)"])
def test_a_formula_cannot_run_other_code(term, place, tmp_path):
    formula = place.format(term.format(path=tmp_path / "made"))
    with pytest.raises(
        ValueError, match="not allowed|may not contain|Cannot read|Rename|one argument"
    ):
        parse_formula(formula)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "text",
    [
        "+".join(["x"] * 5000),
        "*".join(f"x{i}" for i in range(40)),
        ":".join(f"(a{i} + b{i})" for i in range(40)),
        "(" + "+".join(f"x{i}" for i in range(50)) + ")^9",
        "(a + b)^99999",
        "(" * 100 + "x" + ")" * 100,
        "-" * 4000 + "x",
        "I(" + "x^" * 2000 + "x)",
        "+".join(f"(1|g{i})" for i in range(70)),
    ],
)
def test_a_huge_formula_is_refused_before_it_is_expanded(text):
    with pytest.raises(ValueError, match="limit|below 10"):
        parse_formula(f"~ {text} + (1|s)")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("I(x + 9**9**9)", "not finite"),
        ("I(x * ((99**99)**99)**99)", "not finite"),
        ("I(x + 'a' * 99999999999)", "needs numbers"),
        ("poly(x, 100000)", "limit of 100"),
        ("bs(x, df=10**9)", "limit of 100"),
        ("I(x %in% 1:1e12)", "limit of 10000"),
        ("cut(x, 1e9)", "limit of 1000"),
        (":".join(f"I(x > {k / 50})" for k in range(40)), "1099511627776 columns"),
        (":".join(f"poly(x + {k}, 100)" for k in range(5)), "10000000000 columns"),
        ("I(x * 1e200):I(x * 2e200)", "too large"),
    ],
)
def test_sizes_are_counted_before_anything_is_built(text, message):
    with pytest.raises(ValueError, match=message):
        build_design(f"~ {text} + (1|subject)", brute.study()[0])


def test_huge_designs_are_refused():
    table = brute.study(subjects=40, items=40)[0]
    with pytest.raises(ValueError, match="3199 columns|3200 columns.*read as text"):
        build_design("~ text + (1|subject)", table.assign(text=table.x.astype(str)))
    with pytest.raises(ValueError, match="40 random effects a level; the limit is 32"):
        build_design("~ (C(item)|subject)", table)


def test_the_listed_functions_compute_what_they_say():
    table = brute.study()[0]
    x = table["my x"] = table.x.abs() + 1
    terms = "log(`my x`) + sqrt(`my x`) + I(`my x`^2) + scale(x) + abs(x - 1) + I(item^20)"
    values = build_design(f"~ 0 + {terms} + (1|subject)", table).fixed.values
    standard = (table.x - table.x.mean()) / table.x.std()
    expected = [np.log(x), np.sqrt(x), x**2, standard, (table.x - 1).abs(), table.item**20.0]
    assert_allclose(values, np.transpose(expected))
