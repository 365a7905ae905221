"""What was released keeps working: names, parameters, input keys and flags.

`data/released` holds the output of `interface.py` at each release. Never edit those files.
"""

import json

import interface
import pytest
from common import ROOT

RELEASED = ROOT / "tests/data/released"


@pytest.fixture(scope="module", params=["42e9077", "90b2fbd"])
def then_and_now(request):
    released = json.loads((RELEASED / f"{request.param}.json").read_text())
    return released, json.loads(json.dumps(interface.describe()))


# CHANGELOG.md has the keywords that give what these gave.
CHANGED_DEFAULTS = {"frequency", "off_diagonal", "polarization"}
UNDOCUMENTED = {("Plan", "then")}  # no manual has shown these


def assert_takes_the_same_calls(old, new, where):
    """Every old call works and means the same, and every added parameter has a default."""
    positional = [name for name, kind, _ in old if kind != "KEYWORD_ONLY"]
    assert [name for name, _, _ in new][: len(positional)] == positional, where
    then, now = ({name: default for name, _, default in x} for x in (old, new))
    assert then.keys() <= now.keys(), where
    assert {name for name in then if then[name] != now[name]} <= CHANGED_DEFAULTS, where
    assert all(now[name] is not None for name in now.keys() - then.keys()), where


def test_names_and_parameters(then_and_now):
    then, now = then_and_now
    assert set(then["names"]) <= set(now["names"])
    for name, parameters in then["functions"].items():
        assert_takes_the_same_calls(parameters, now["functions"][name], name)
    for cls, members in then["classes"].items():
        members = {name: x for name, x in members.items() if (cls, name) not in UNDOCUMENTED}
        assert members.keys() <= now["classes"][cls].keys(), cls
        for name, parameters in members.items():
            if parameters is not None:
                assert_takes_the_same_calls(parameters, now["classes"][cls][name], f"{cls}.{name}")


def test_keywords_and_their_defaults(then_and_now):
    then, now = then_and_now
    for calculator, defaults in then["keywords"].items():
        changed = {x for x in defaults if now["keywords"][calculator][x] != defaults[x]}
        assert changed <= CHANGED_DEFAULTS


@pytest.mark.parametrize("kind", ["input", "commands"])
def test_input_keys_and_flags(then_and_now, kind):
    then, now = then_and_now
    for where, names in then[kind].items():
        assert set(names) <= set(now[kind][where]), where
