"""The stage of the ground state, with all that it chooses where the user has left that open."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from gwase.inputs import keywords
from gwase.inputs.ground_state import as_a_metal
from gwase.inputs.setup import KohnShamSetup, OrbitalOrder
from gwase.workflow.dft.mean_field import KohnShamStage
from gwase.workflow.dft.trials import DensityGrid, GroundStateTrial, Question
from gwase.workflow.stage import Runner, Stage

T = TypeVar("T")


class Latest(Generic[T]):
    """A cache of one value, which is made again when its source has changed."""

    def __init__(self) -> None:
        self._held: tuple[Any, T] | None = None

    def get(self, source: Any, make: Callable[[], T]) -> T:
        if self._held is None or self._held[0] != source:
            self._held = (source, make())
        return self._held[1]

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy starts empty."""
        return type(self), ()


@dataclass(frozen=True, eq=False)
class ChosenGrid:
    """The setup whose default grids serve all structures like its own.

    A grid that changed within a scan or a relaxation would put a step into the energy.
    """

    setup: KohnShamSetup
    keywords: str

    def __deepcopy__(self, memo: dict[int, Any]) -> "ChosenGrid":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle leaves behind all that the setup has worked out."""
        return ChosenGrid, (replace(self.setup), self.keywords)

    def serves(self, setup: KohnShamSetup, keywords: str) -> bool:
        """Return whether a setup has the same keywords and atoms, and nearly the same structure."""
        return keywords == self.keywords and self.setup.crystal.is_near(setup.crystal)


class DFTGraph:
    """Turns a setup into the stage of its ground state, with grid, smearing and orbital order.

    It remembers the default grid that it has chosen, for the structures that follow.
    """

    def __init__(self, parameters: Mapping[str, Any]) -> None:
        self.parameters = parameters
        self._variants: dict[str, Latest[KohnShamSetup]] = defaultdict(Latest)
        self._chosen_grid: ChosenGrid | None = None

    @property
    def keywords(self) -> str:
        """The values of the keywords of DFT as one text, for comparisons."""
        return repr([self.parameters[name] for name in keywords.DFT])

    def decided(
        self, run: Runner, setup: KohnShamSetup, imported: bool, surveyed: bool
    ) -> KohnShamStage:
        """Return the stage of the ground state, after computing all that its choices need.

        If it is `surveyed`, the test for a metal looks at the special points too.
        """
        stage = self.chosen(run.get, setup, imported, surveyed)
        if self.parameters["kpts"] is None and not self._keeps_its_grid(stage.setup):
            self._chosen_grid = ChosenGrid(stage.setup, self.keywords)
        return stage

    def chosen(
        self, get: Callable[[Stage[Any]], Any], setup: KohnShamSetup, imported: bool, surveyed: bool
    ) -> KohnShamStage:
        """Return the stage with the grid and the smearing that the bands ask for.

        `get` gives the output of a trial, or None if that is not known. Such a choice is left as it
        is.
        """
        is_open = self.parameters["kpts"] is None
        if is_open and self._keeps_its_grid(setup):
            setup = self._on_the_chosen_grid(setup)
            is_open = False
        stage = KohnShamStage(setup, self.parameters["maxiter"])
        may_order = setup.hubbard and setup.moments and not imported
        order_PP = get(GroundStateTrial(stage, Question.ORBITAL_ORDER)) if may_order else None
        if order_PP is not None and order_PP.size:
            ordered = partial(replace, setup, orbital_order=OrbitalOrder(order_PP))
            setup = self._variants["order"].get((setup, order_PP.tobytes()), ordered)
            stage = replace(stage, setup=setup)
        if setup.smearing:
            return stage
        unsmeared = DensityGrid(stage) if is_open else stage
        questions = [Question.IS_A_METAL, Question.IS_A_METAL_ANYWHERE][: 1 + surveyed]
        if self.parameters["smearing"] is None and any(
            get(GroundStateTrial(unsmeared, x)) for x in questions
        ):
            metal = self._variants["metal"].get(setup, lambda: as_a_metal(setup, not is_open))
            return replace(stage, setup=metal)
        chosen = get(unsmeared) if is_open else None
        return stage if chosen is None else replace(chosen, iterations=stage.iterations)

    def _keeps_its_grid(self, setup: KohnShamSetup) -> bool:
        """Whether this is another structure than the one that the grid was chosen for, but near."""
        chosen = self._chosen_grid
        return (
            chosen is not None
            and not (
                np.array_equal(chosen.setup.cell, setup.cell)
                and np.array_equal(chosen.setup.positions, setup.positions)
            )
            and chosen.serves(setup, self.keywords)
        )

    def _on_the_chosen_grid(self, setup: KohnShamSetup) -> KohnShamSetup:
        assert self._chosen_grid is not None
        chosen = self._chosen_grid.setup
        kept: Any = {"grid": chosen.grid, "gw_grid": chosen.gw_grid, "smearing": chosen.smearing}
        return self._variants["grid"].get((setup, chosen), lambda: replace(setup, **kept))
