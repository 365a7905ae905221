"""Every parameter of every public function is parsed, and in the same way everywhere."""

import inspect
from typing import get_args

import interface
import pytest
from ase.build import bulk

import gwase
from gwase import BSE, DFT, GwaseError
from gwase.inputs import values
from gwase.inputs.arguments import argument

# These are objects of other libraries, or ASE's protocol decides what they mean.
OBJECTS = {"atoms", "name", "properties", "system_changes", "data", "ax", "path", "bands"}
TEXTS = {"label", "quantity", "format"}  # any value gives a text


def public_functions():
    yield from (gwase.load, gwase.read_structure)
    exported = (getattr(gwase, name) for name in gwase.__all__)
    for cls in filter(inspect.isclass, exported):
        for name in (name for name, found in interface.members(cls).items() if found):
            yield getattr(getattr(cls, name), "__func__", getattr(cls, name))


PARAMETERS = {
    f"{function.__qualname__}.{name}": (function, parameter)
    for function in public_functions()
    for name, parameter in inspect.signature(function).parameters.items()
    if name not in ("self", "cls") and parameter.kind is not parameter.VAR_KEYWORD
}


def test_every_parameter_refuses_nonsense_by_its_name():
    """The call lacks even its object, so the refusal comes before any work."""
    assert len(PARAMETERS) > 150
    for where, (function, parameter) in PARAMETERS.items():
        if argument(function.__qualname__, parameter.name).parser is values.as_given:
            assert parameter.name in OBJECTS, where
        elif parameter.name not in TEXTS:
            with pytest.raises(GwaseError, match=f"^{parameter.name} = .* is not valid: expected"):
                function(**{parameter.name: object()})


def test_every_parser_suits_its_signature():
    for where, (function, parameter) in PARAMETERS.items():
        parser = argument(function.__qualname__, parameter.name).parser
        is_flag = bool in (parameter.annotation, *get_args(parameter.annotation))
        assert (parser is values.flag) == is_flag, where
        if isinstance(parameter.default, str | int | float):
            assert parser(parameter.default) == parameter.default, where


def test_text_means_the_same_in_every_method(gaas, tmp_path):
    matrix = gaas.self_energy_matrix("0 0 0", "6 7", dyson="false")
    levels = gaas.quasiparticles(dyson="false")
    assert (matrix.settings["dyson"], levels.settings["dyson"]) == (False, False)
    assert levels.gap("no", mean_field="false") == levels.gap() > levels.gap(mean_field="yes")
    assert gaas.get_fermi_level("false") == gaas.get_fermi_level()
    bulk("Si", cubic=True).write(tmp_path / "si.cif")
    assert len(gwase.read_structure(tmp_path / "si.cif", primitive="false")) == 8


def test_a_label_may_be_called_none(gaas):
    assert gaas.dft.dos().plot(label="none").lines[0].get_label() == "none"


def test_a_subclass_of_the_user_may_have_any_methods():
    class Mine(DFT):
        def doubled(self, anything):
            return 2 * anything

    assert Mine().doubled("a") == "aa"


@pytest.mark.parametrize(
    ("kpts", "limit"),
    [
        ({"size": (20000, 20000, 20000), "window": 0.001}, "its size .* from 1 to 10000"),
        ({"size": (2000, 1, 1)}, "its size .* from 1 to 1000"),
        ((2000, 1, 1), "from 1 to 1000"),
        ({"density": 5000}, "its density .* to 1000"),
    ],
)
def test_a_refusal_names_the_limit(kpts, limit):
    with pytest.raises(GwaseError, match=limit):
        BSE(kpts=kpts)
