"""The symmetry of the crystal as it acts on electron-hole amplitudes."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gwase.arrays import Array
from gwase.bse.transitions.window import TransitionWindow
from gwase.crystal.symmetry.operations import Operation, Symmetry
from gwase.parallel.team import Team

# Of a state's weight, a symmetry operation may carry this much out of the band window.
_LEAK = 1e-3


@dataclass(frozen=True, eq=False)
class PairOperation:
    """A symmetry operation g as it acts on exciton amplitudes.

    A(gk) = D_c(k) A(k) D_v(k)†, with D = ⟨n, gk|g|m, k⟩ and A conjugated by time reversal.
    """

    window: TransitionWindow
    antiunitary: bool
    image_k: Array
    valence_kvv: Array
    conduction_kcc: Array

    def __call__(self, amplitude_tx: Array) -> Array:
        moved_kcvx = self.on_matrices(self.window.padded(amplitude_tx))
        return moved_kcvx[self.window.mask_kcv]

    def on_matrices(self, matrix_kcvx: Array) -> Array:
        """Apply the operation to padded amplitudes."""
        source_kcvx = matrix_kcvx.conj() if self.antiunitary else matrix_kcvx
        half_kcvx = self.conduction_kcc @ source_kcvx.reshape(*source_kcvx.shape[:2], -1)
        moved_kcvx = np.empty_like(matrix_kcvx)
        moved_kcvx[self.image_k] = self.valence_kvv.conj()[:, None] @ half_kcvx.reshape(
            matrix_kcvx.shape
        )
        return moved_kcvx

    @property
    def keeps_the_window(self) -> bool:
        """Whether each state's image has all its weight in the window. The padding has none."""
        sides = (self.valence_kvv, self.conduction_kcc)
        norm_kn = np.hstack([np.square(abs(side_knn)).sum(axis=1) for side_knn in sides])
        return bool(np.minimum(norm_kn, abs(norm_kn - 1)).max() < _LEAK)


@dataclass(frozen=True, eq=False)
class PairSymmetry:
    """A group of the electron-hole Hamiltonian. It maps the grid of the window onto itself."""

    window: TransitionWindow
    group: Symmetry
    team: Team
    # D of the two sides, by irreducible points and by what the operation is between them
    _known: dict[Hashable, list[Array]] = field(default_factory=dict)

    @cached_property
    def time_reversal(self) -> PairOperation | None:
        """Time reversal T, or None if the group lacks it or it leads out of the window.

        On a pair of particles T² = 1, so all excitons can be chosen with T A = A.
        """
        op = self.group.time_reversal
        found = None if op is None else self.on_pairs(op)
        return found if found is not None and found.keeps_the_window else None

    @cached_property
    def factors(self) -> list[list[PairOperation]]:
        """The group as a chain of factors, or no factors if it leads out of the window.

        Averaging over each list and the identity in turn averages over the group.
        """
        chain = self.group.whole_chain(self.window.mean_field.crystal)
        found = [[self.on_pairs(op) for op in factor] for factor in chain]
        return found if all(op.keeps_the_window for factor in found for op in factor) else []

    def invariant_space(self, basis_tb: Array) -> Array:
        """The space that symmetry maps onto itself and that lies nearest to an orthonormal basis.

        It is spanned by the leading eigenvectors of the basis's projector averaged over the group.
        So it drops what breaks the symmetry a little, and completes a multiplet that was cut.
        """
        for factor in self.factors:
            images_tx = np.hstack([basis_tb, *(op(basis_tb) for op in factor)])
            value_x, mix_xx = self.team.comm.broadcast(
                np.linalg.eigh(images_tx.conj().T @ images_tx)
            )
            # The basis alone gives eigenvalues of 1 or more. The cut must not part equal ones.
            gap_x = np.diff(np.clip(value_x, 0.2, 0.8), prepend=0.2)
            first = int(gap_x.argmax())
            basis_tb = images_tx @ (mix_xx[:, first:] / np.sqrt(value_x[first:]))
        return basis_tb

    def average(self, matrix_bb: Array, basis_tb: Array | None, conjugated: bool = False) -> Array:
        """The mean of g X g⁻¹, for a matrix in an invariant basis or over all transitions.

        A `conjugated` matrix acts on the complex conjugate of a vector, as the coupling block does.
        """
        for factor in self.factors:
            total_bb = matrix_bb.copy()
            for op in factor:
                act = op if basis_tb is None else _in_basis(op, basis_tb)
                left_bb = act(matrix_bb)
                # From the right it is the same action, on the transposed or the adjoint matrix.
                flipped_bb = left_bb.T if conjugated else left_bb.conj().T
                right_bb = act(flipped_bb.conj() if op.antiunitary else flipped_bb)
                total_bb += right_bb.T if conjugated else right_bb.conj().T
            matrix_bb = total_bb / (len(factor) + 1)
        return matrix_bb

    def on_pairs(self, op: Operation) -> PairOperation:
        """Return the action of an operation of the crystal on the amplitudes.

        The states at k are images of irreducible ones, so D is an overlap between those.
        """
        window = self.window
        stars = window.stars
        image_k = stars.find(window.point_ki @ op.matrix.T)
        ends_k4 = np.column_stack(
            [stars.number_k, stars.number_k[image_k], stars.star_k, stars.star_k[image_k]]
        )
        _, first_w, way_k = np.unique(
            ends_k4[:, :2], axis=0, return_index=True, return_inverse=True
        )
        back_w = [stars.operation(image_k[k]).inverse for k in first_w]
        whole_w = [back.after(op.after(stars.operation(k))) for back, k in zip(back_w, first_w)]
        name_w = [self._name(whole) for whole in whole_w]
        way_k = way_k.ravel()
        name_k = [(p, target, name_w[w]) for (p, target), w in zip(ends_k4[:, 2:].tolist(), way_k)]
        missing = {name: whole_w[w] for name, w in zip(name_k, way_k) if name not in self._known}

        def overlaps(name: tuple[int, int, Hashable]) -> list[Array]:
            sources = window.irreducible(name[0])
            images = sources if name[1] == name[0] else window.irreducible(name[1])
            return [y.overlap(x.moved(missing[name], y.k)) for x, y in zip(sources, images)]

        self._known.update(zip(missing, self.team.map(overlaps, list(missing))))
        sides = [np.array(side) for side in zip(*(self._known[name] for name in name_k))]
        reversed_k = np.array([back.antiunitary for back in back_w])[way_k]
        for side_knn in sides:
            side_knn[reversed_k] = side_knn[reversed_k].conj()
        return PairOperation(window, op.antiunitary, image_k, *sides)

    def _name(self, op: Operation) -> Hashable:
        """Return a key for an operation, without what gives c and v the same phase.

        That is the sign of its spin matrix, and at Q = 0 a lattice vector in its translation.
        """
        shift_i = np.rint(op.translation * 1e6).astype(int)
        if not self.window.momentum.any():
            shift_i %= 10**6
        return op.matrix.tobytes(), op.antiunitary, shift_i.tobytes()


def _in_basis(op: PairOperation, basis_tb: Array) -> Callable[[Array], Array]:
    action_bb = basis_tb.conj().T @ op(basis_tb)
    return lambda vector_bx: action_bb @ (vector_bx.conj() if op.antiunitary else vector_bx)
