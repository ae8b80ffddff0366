import numpy as np
import pytest

from mne_lme.study.events.codes import FACES, CodeScheme, codes_in


@pytest.mark.parametrize(
    "name",
    [
        30101,
        30101.0,
        "30101",
        " 30101.0 ",
        "S30101",
        "Stimulus/S30101",
        "Stimulus/s 30101",
        "B6(30101)",
        "B6(S30101)",
        "B1,5,6(30101)",
        "fix/B6(30101)/resp",
        "B6(30101)/201",
        "B6(30101)/30101",
        "01_:_30101",
        "50102_:_30101",
    ],
)
def test_every_spelling_decodes_alike(name):
    assert FACES.decode(name) == {"emotion": "angry", "actor": "01", "presentation": 1}


@pytest.mark.parametrize(
    "name", ["3010", "301010", "30101.5", "-30101", "Response/R30101", "B30101(4)", "x30101", ""]
)
def test_what_only_resembles_a_code_is_not_one(name):
    assert codes_in(name, FACES) == []


@pytest.mark.parametrize("seed", range(10))
def test_any_layout_gives_back_its_fields(seed):
    rng = np.random.default_rng(seed)
    digits = {name: rng.integers(1, 4) for name in "abcd"[: rng.integers(1, 5)]}
    fields = {name: rng.integers(10**width) for name, width in digits.items()}
    code = "".join(f"{fields[name]:0{width}d}" for name, width in digits.items())
    assert CodeScheme(digits, numeric=list(digits)).decode(code) == fields


def test_a_lost_leading_zero_is_restored_only_for_a_labelled_value():
    digits = {"word": 2, "presentation": 2}
    labelled = CodeScheme(digits, labels={"word": {"01": "cat"}})
    assert labelled.decode(103) == {"word": "cat", "presentation": 3}
    assert codes_in(201, labelled) == codes_in(103, CodeScheme(digits)) == []


@pytest.mark.parametrize(
    ("digits", "options", "message"),
    [
        ({}, {}, "number of digits"),
        ({"a": 0}, {}, "number of digits"),
        (["a"], {}, "number of digits"),
        ({"actor": 1}, {"labels": {"actr": {}}}, "Did you mean 'actor'"),
        ({"actor": 1}, {"numeric": "block"}, "'block' is not a field"),
        ({"a": 1}, {"labels": {"a": {10: "x"}}}, "at most 1 digits"),
        ({"a": 1, "b": 2}, {"triggers": {5: 301}}, "301 for a trigger's code"),
    ],
)
def test_a_scheme_that_cannot_work_is_refused(digits, options, message):
    with pytest.raises(ValueError, match=message):
        CodeScheme(digits, **options)
