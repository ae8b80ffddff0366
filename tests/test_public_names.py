"""What is exported is what is documented, and its docstrings match its signatures."""

import dataclasses
import importlib
import inspect
import re
from functools import cached_property
from pathlib import Path

import pytest
from numpydoc.docscrape import NumpyDocString
from numpydoc.validate import validate

API_PAGE = Path(__file__).parents[1] / "docs" / "api.rst"
MODULES = {
    name: importlib.import_module(name) for name in ("mne_lme", "mne_lme.roi", "mne_lme.datasets")
}
EXPORTED = {
    f"{path}.{name}": getattr(module, name)
    for path, module in MODULES.items()
    for name in module.__all__
    if f"{path}.{name}" not in MODULES
}
CLASSES = {name: one for name, one in EXPORTED.items() if inspect.isclass(one)}
# Users can make these. The other classes are results, with attributes and no public constructor.
CONSTRUCTED = [
    "mne_lme.CodeScheme",
    "mne_lme.Contrast",
    "mne_lme.Pairwise",
    "mne_lme.datasets.Detection",
    "mne_lme.roi.StudyPlan",
]
# Fields of results whose types are not public, so that no docstring may promise them.
INTERNAL = {"design", "estimates", "space"}
# numpydoc's checks of the sections, the summary, the parameters and the returns. RT02 would forbid
# a name for a single returned value, which MNE's style gives.
CHECKS = re.compile(r"GL0[678]|SS01|PR\d\d|RT0[1345]|YD01")


def members(kinds):
    """Find the public members of these kinds that the package defines, inherited ones included."""
    return {
        f"{path}.{name}": member
        for path, cls in CLASSES.items()
        for base in reversed(cls.__mro__)
        if base.__module__.startswith("mne_lme")
        for name, member in vars(base).items()
        if not name.startswith("_")
        and isinstance(member, kinds)
        and not (issubclass(cls, dict) and hasattr(dict, name))  # Python documents those
    }


def faults(name):
    return [f"{code}: {text}" for code, text in validate(name)["errors"] if CHECKS.fullmatch(code)]


def test_docstrings_describe_every_parameter_and_return():
    functions = [name for name in EXPORTED if name not in CLASSES]
    methods = members((type(faults), classmethod, staticmethod))
    assert {"mne_lme.LMMFit.predict", "mne_lme.StatMap.save"} <= methods.keys()
    found = {name: faults(name) for name in [*functions, *CONSTRUCTED, *methods]}
    assert {name: errors for name, errors in found.items() if errors} == {}


def test_the_check_notices_a_missing_parameter(monkeypatch):
    tfce = EXPORTED["mne_lme.tfce"]
    monkeypatch.setattr(tfce, "__doc__", tfce.__doc__.replace("e_power", "power"))
    assert any(fault.startswith("PR01") for fault in faults("mne_lme.tfce"))


def test_properties_have_docstrings():
    properties = members((property, cached_property))
    assert "mne_lme.LMMFit.deviance" in properties
    assert [name for name, member in properties.items() if not member.__doc__] == []


@pytest.mark.parametrize("name", sorted(CLASSES.keys() - set(CONSTRUCTED)))
def test_results_describe_their_fields(name):
    cls = CLASSES[name]
    sections = NumpyDocString(inspect.getdoc(cls))
    assert sections["Summary"]
    assert not sections["Parameters"]
    assert all(entry.type and entry.desc for entry in sections["Attributes"])
    if dataclasses.is_dataclass(cls):
        described = {one for entry in sections["Attributes"] for one in entry.name.split(", ")}
        fields = {field.name for field in dataclasses.fields(cls) if field.name[0] != "_"}
        assert described == fields - INTERNAL


@pytest.mark.skipif(not API_PAGE.exists(), reason="needs the repository's docs folder")
def test_the_api_page_lists_exactly_the_exported_names():
    listed = []
    for section in API_PAGE.read_text(encoding="utf-8").split(".. module:: ")[1:]:
        module = section.split()[0]
        listed += [f"{module}.{name}" for name in re.findall(r"^   (\w+)$", section, re.MULTILINE)]
    assert sorted(listed) == sorted(EXPORTED)


@pytest.mark.parametrize("module", MODULES.values(), ids=MODULES)
def test_nothing_else_looks_public(module):
    visible = {name for name, value in vars(module).items() if not inspect.ismodule(value)}
    assert {name for name in visible if not name.startswith("_")} <= set(module.__all__)
