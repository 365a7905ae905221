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


def assert_takes_the_same_calls(old, new, where):
    """The old parameters come first and unchanged, and every added one has a default."""
    assert new[: len(old)] == old, where
    assert all(default is not None for _, _, default in new[len(old) :]), where


def test_names_and_parameters(then_and_now):
    then, now = then_and_now
    assert set(then["names"]) <= set(now["names"])
    for name, parameters in then["functions"].items():
        assert_takes_the_same_calls(parameters, now["functions"][name], name)
    for cls, members in then["classes"].items():
        assert members.keys() <= now["classes"][cls].keys(), cls
        for name, parameters in members.items():
            if parameters is not None:
                assert_takes_the_same_calls(parameters, now["classes"][cls][name], f"{cls}.{name}")


def test_keywords_and_their_defaults(then_and_now):
    then, now = then_and_now
    for calculator, defaults in then["keywords"].items():
        assert {name: now["keywords"][calculator][name] for name in defaults} == defaults


@pytest.mark.parametrize("kind", ["input", "commands"])
def test_input_keys_and_flags(then_and_now, kind):
    then, now = then_and_now
    for where, names in then[kind].items():
        assert set(names) <= set(now[kind][where]), where
