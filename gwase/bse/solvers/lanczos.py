"""Spectra by the Lanczos (Haydock) recursion, which needs only products with the Hamiltonian.

Beyond Tamm-Dancoff, with P u = A u + B conj(u) and Q u = A u - B conj(u), the product PQ has the
eigenvalues Ω² and is symmetric in the scalar product Re⟨u|Q v⟩ (Shao et al., SIAM J. Matrix Anal.
Appl. 39, 683 (2018)).
"""

import functools
import time
from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh_tridiagonal

from gwase.arrays import Array
from gwase.bse.blocks import Blocks
from gwase.bse.hamiltonian import PairHamiltonian
from gwase.bse.optics.lineshape import Line
from gwase.bse.optics.sub_cells import DividedHamiltonian
from gwase.bse.solvers.solutions import UNSTABLE
from gwase.errors import ConvergenceError, GwaseError
from gwase.parallel.budget import Held
from gwase.parallel.team import Team
from gwase.storage.checkpoint import NOWHERE, Checkpoint

TOLERANCE = 1e-3  # change of ε₂ between two checks, as a share of its area
_STRIDE = 16  # the fewest steps between two checks
_STEPS_PER_WIDTH = 1.0  # usual steps for each line width in the range of the poles
_MOST_STEPS = 6000
_SECONDS_BETWEEN_SAVES = 10.0


class Chain:
    """The Lanczos recursion from one vector of dipoles.

    A finer spectrum later continues where it stopped.
    """

    def __init__(
        self,
        hamiltonian: Callable[[], PairHamiltonian | DividedHamiltonian],
        start_t: Array,
        blocks: Blocks,
        team: Team,
        checkpoint: Checkpoint,
        name: str,
    ) -> None:
        """The Hamiltonian is asked for only when the stored steps do not suffice."""
        self._hamiltonian = functools.cache(lambda: hamiltonian().on_even_amplitudes())
        self._coupled = blocks.coupled
        self._team = team
        self._checkpoint = checkpoint
        self._name = name
        saved = team.once(lambda: checkpoint.load(name))
        self._saved_at = time.perf_counter()
        # The last two Lanczos vectors, and Q times the last. Between calls they are `_parked`.
        self._vectors: list[Array] = []
        self._parked: list[Held] = []
        if saved is not None:
            self._alpha = saved["alpha"].tolist()
            self._beta = saved["beta"].tolist()
            self._vectors = [x_t.copy() for x_t in saved["vectors"]]
        else:
            self._alpha = []
            self._beta = []
            self._vectors = [np.zeros(len(start_t), complex)] * 3
            self._append(start_t.astype(complex))
        self._park()
        self._saved_steps = -1 if saved is None else len(self._alpha)

    def poles(self, energy_w: Array, line: Line) -> tuple[Array, Array]:
        """Poles and squared dipoles that give a converged ε₂ at these energies, with this line."""
        team = self._team
        width = line.width
        steps = 0
        change = 1.0
        grid_w = np.arange(0, abs(energy_w).max() + 2 * width, width / 2)
        previous_w = np.zeros(len(grid_w))
        if len(self._alpha) < _STRIDE and not self._exhausted():
            self._hamiltonian()  # its kernel would count as the time of the first steps
        with team.log.progress("spectrum", 1.0) as advance:
            shown = 0.0
            while steps < _MOST_STEPS:
                steps += max(_STRIDE, steps // 6)
                while len(self._alpha) < steps and not self._exhausted():
                    self._step()
                energy_s, square_s = self._quadrature(min(steps, len(self._alpha)))
                spectrum_w = line.broadened(energy_s, square_s, grid_w).imag
                # Against the whole weight too, lest a range with no absorption never settle.
                area = max(spectrum_w.sum(), 0.02 * np.pi * square_s.sum() / (width / 2))
                change = team.comm.broadcast(abs(spectrum_w - previous_w).sum() / max(area, 1e-300))
                # Fewer steps than this cannot resolve the broadening anywhere, however steady they
                # look.
                enough = steps > max(
                    _STRIDE, 2 * np.sqrt(np.ptp(energy_s) / width) if len(energy_s) else 0
                )
                if (change < TOLERANCE and enough) or (
                    self._exhausted() and steps >= len(self._alpha)
                ):
                    self._save()
                    self._park()
                    team.log.info(
                        f"  Lanczos: {len(energy_s)} steps, last change of ε₂ {change:.0e}"
                    )
                    return energy_s, square_s
                done = float(np.log(change + TOLERANCE) / np.log(TOLERANCE))
                # The change is slow to fall at first, while the steps count down from about this.
                usual = _STEPS_PER_WIDTH * np.ptp(energy_s) / width
                done = max(done, min(steps / (usual + 1), 0.8))
                advance(max(done - shown, 0))
                previous_w = spectrum_w
                shown = max(done, shown)
        raise ConvergenceError(
            f"The spectrum did not converge in {steps} Lanczos steps. Raise the broadening."
        )

    def _exhausted(self) -> bool:
        return self._beta[-1] == 0

    def _append(self, vector_t: Array) -> None:
        image_t = (
            self._hamiltonian()(vector_t[:, None], 1.0, -1.0)[:, 0] if self._coupled else vector_t
        )
        square = self._team.comm.broadcast(np.vdot(vector_t, image_t).real)
        if square < -1e-14:
            raise GwaseError(UNSTABLE)
        self._beta.append(float(np.sqrt(square)) if square > 1e-18 else 0.0)
        if self._beta[-1]:
            current_t = vector_t / self._beta[-1]
            image_t = image_t / self._beta[-1] if self._coupled else current_t
            self._vectors = [self._vectors[1], current_t, image_t]

    def _park(self) -> None:
        """Hand the vectors to the memory budget, since a calculator keeps many recursions."""
        if self._vectors:
            before, current = map(self._team.kept.hold, self._vectors[:2])
            image = self._team.kept.hold(self._vectors[2]) if self._coupled else current
            self._parked, self._vectors = [before, current, image], []

    def _at_hand(self) -> list[Array]:
        if self._parked:
            self._vectors, self._parked = [held.get() for held in self._parked], []
        return self._vectors

    def _step(self) -> None:
        before_t, current_t, image_t = self._at_hand()
        next_t = (
            self._hamiltonian()(image_t[:, None], 1.0, float(self._coupled))[:, 0]
            - self._beta[-1] * before_t
        )
        self._alpha.append(float(np.vdot(image_t, next_t).real))
        next_t -= self._alpha[-1] * current_t
        # Rounding leaves the space that the Hamiltonian acts on, and the recursion would amplify
        # it.
        self._append(self._hamiltonian().project(next_t[:, None])[:, 0])
        if self._team.comm.broadcast(time.perf_counter() - self._saved_at > _SECONDS_BETWEEN_SAVES):
            self._save()

    def _save(self) -> None:
        if len(self._alpha) == self._saved_steps:
            return
        self._saved_steps = len(self._alpha)
        if self._checkpoint is NOWHERE:
            return
        piece = {
            "alpha": np.array(self._alpha),
            "beta": np.array(self._beta),
            "vectors": np.array(self._at_hand()),
        }
        self._team.once(lambda: self._checkpoint.save(self._name, piece))
        self._saved_at = time.perf_counter()

    def _quadrature(self, steps: int) -> tuple[Array, Array]:
        """The eigenvalues of the tridiagonal matrix, with the start vector's weight in each."""
        if not steps:
            return np.zeros(0), np.zeros(0)
        value_s, vector_js = eigh_tridiagonal(self._alpha[:steps], self._beta[1:steps])
        weight_s = (self._beta[0] * vector_js[0]) ** 2
        if not self._coupled:
            return value_s, weight_s
        if value_s[0] <= 0:
            raise GwaseError(UNSTABLE)
        return np.sqrt(value_s), weight_s / np.sqrt(value_s)
