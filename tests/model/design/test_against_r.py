"""A sample of generated formulas against lmerTest; benchmarks/formulas.py made the stored fits."""

import json
from pathlib import Path

import pytest

from benchmarks import formulas
from mne_lme import fit_lmm
from mne_lme.model.design.language.expansion import expand

FITS = Path(__file__).with_name("lmerTest") / "generated.jsonl"
TABLE = formulas.read_table(FITS.with_suffix(".csv"))
EXPECTED = [json.loads(line) for line in FITS.read_text().splitlines()]


def outcome_for(expected):
    """Say what must happen, from R's result and the formula alone."""
    if "error" in expected:
        return {"only R refuses", "both refuse"}
    fixed = expected["formula"].split("~")[1]
    plain = not any(sign in fixed for sign in ("/", "%in%", ":", "- ", "-1", "0 +", "+ 0"))
    found = {"same"} if plain and len(expected["tests"]) > 1 else {"same", "differs, and says so"}
    return found | ({"refused, R drops columns"} if expected["dropped"] else set())


@pytest.mark.parametrize("expected", EXPECTED, ids=range(len(EXPECTED)))
def test_a_formula_gives_what_lmertest_gives_or_says_why_not(expected):
    outcome, details = formulas.judge(TABLE, expected)
    assert outcome in outcome_for(expected), (expected["formula"], details)


def test_a_difference_is_noticed():
    expected = next(one for one in EXPECTED if formulas.judge(TABLE, one) == ("same", ""))
    other = expected | {"deviance": expected["deviance"] + 0.01}
    assert formulas.judge(TABLE, other)[0] == formulas.SILENT


# As R's terms() has them.
@pytest.mark.parametrize(
    ("part", "terms"),
    [
        ("a - 1 + 1", "1 a"),
        ("1 + a + 0", "a"),
        ("-1 + a - 0", "1 a"),
        ("a + (b - 1)", "a b"),
        ("a - (b - 1)", "1 a"),
        ("a + -1", "a"),
        ("(a - 1) * b", "a b a:b"),
        ("(1 + a):b", "1 a:b"),
        ("-(a + 1) + b", "b"),
        ("a + FALSE", "a"),
        ("a + + b", "1 a b"),
        ("a * b %in% c", "1 a b:c a:b:c"),
        ("(a + c) %in% (b + d)", "1 a:b:d c:b:d"),
        ("(a + b) / c", "1 a b a:b:c"),
        ("a / (b * c)", "1 a a:b a:c a:b:c"),
        ("(a + b - 1)^2", "a b a:b"),
    ],
)
def test_terms_are_expanded_as_in_r(part, terms):
    found = [":".join(node.text for node in term) or "1" for term in expand(part).terms]
    assert found == terms.split()


def test_a_nested_term_keeps_the_averaged_test_and_says_so():
    nested, crossed = (fit_lmm(TABLE, f"y ~ a {sign} b + (1|s)").anova() for sign in "/*")
    assert nested.F["a"] == pytest.approx(crossed.F["a"])
    assert "lmerTest's tests of 'a' " in nested.attrs["notes"][0]
    assert not crossed.attrs
