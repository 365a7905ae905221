"""The sampling of excitons, on the one whose levels are known: E_n = -1/(2n²), or n - 1/2 in 2D."""

from functools import partial

import numpy as np
import pytest
from hydrogen import Hydrogen, exact_binding

from gwase.convergence.excitons.refinement import refine


@pytest.mark.long
@pytest.mark.parametrize(
    ("dimension", "step", "window", "accuracy", "shells"),
    [(3, 0.9, 5.0, 0.012, [1, 2, 2, 2, 2]), (2, 1.8, 60.0, 0.012, [1, 2, 2, 2])],
)
def test_the_search_finds_1s_and_2s_within_their_errors(dimension, step, window, accuracy, shells):
    solve = partial(Hydrogen(dimension, step).solve, count=len(shells))
    found = refine(solve, window, 0.0, accuracy, dimension, most_points=3000)
    binding_s = -np.array([found.trials[t].energy_s[s] for s, t in enumerate(found.trial_s)])
    miss_s = abs(binding_s - exact_binding(dimension, np.array(shells)))
    assert (found.error_s <= accuracy).all()
    assert (miss_s <= found.error_s).all()
    assert found.trial_s[0] < found.trial_s[-1]  # 1s is done before 2s


def test_the_singular_term_converges_faster_than_that_of_madelung():
    """At this step Madelung's term alone overbinds by (2π/3) ⟨r²⟩/L³, which is 1.1%."""
    coarse, fine = (Hydrogen(3, step).solve(0, 4.5, 1).energy_s[0] for step in (0.6, 0.42))
    assert coarse == pytest.approx(fine, rel=0.004)
    assert fine == pytest.approx(-0.5, rel=0.012)


@pytest.mark.parametrize(
    ("dimension", "steps", "radius"),
    [(3, (2.0, 1.4, 1.0, 0.8, 0.6, 0.45), 3.2), (2, (4.0, 3.0, 2.0, 1.0, 0.7, 0.4), 9.0)],
)
def test_a_level_that_counts_as_resolved_is_right(dimension, steps, radius):
    shell_s = np.array([1] + [2] * (dimension + 1))
    flags = []
    for step in steps:
        found = Hydrogen(dimension, step).solve(0, max(radius, 4 * step) ** 2 / 2, len(shell_s))
        miss_s = abs(found.energy_s / exact_binding(dimension, shell_s) + 1)
        assert (miss_s[found.resolved_s] < 0.07).all()
        flags.append(found.resolved_s[0])
    assert not flags[0]
    assert flags[-1]


def test_the_amplitude_at_the_origin_is_extrapolated():
    """|ψ(0)|² = 1/π, of which this patch holds under half. The manual promises 15%."""
    model = Hydrogen(3, 0.7)
    model.solve(0, 10.0, 1)
    assert model.origin[0] ** 2 == pytest.approx(1 / np.pi, rel=0.15)
