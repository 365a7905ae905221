"""BerkeleyGW's input files: WFN (binary or HDF5), RHO, VXC and vxc.dat. They hold Rydberg units."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gwase.arrays import Array
from gwase.crystal.fields import Field
from gwase.crystal.states import States
from gwase.errors import GwaseError
from gwase.formats.binary import Records, dataset, finite, is_hdf5, miller_indices, reading

_WFN = "a WFN file of BerkeleyGW"


@dataclass(frozen=True)
class Header:
    """What all the binary files start with; lengths in bohr."""

    dtype: str
    spinors: int
    cell: Array
    number_a: Array
    position_ac: Array
    counts: bytes
    grids: bytes


class Wavefunctions:
    """The header is read at once, and the states of a k-point when they are wanted."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with reading(path, _WFN):
            self._hdf5 = is_hdf5(path)
            self._read_hdf5_header() if self._hdf5 else self._read_binary_header()
            for array in (
                self.kpt_ki,
                self.energy_kn,
                self.occupation_kn,
                self.shift,
                self.cell,
                self.position_ac,
            ):
                finite(array, 1e4)
            if (
                self.kpt_ki.shape != (len(self._size_k), 3)
                or self.energy_kn.shape != self.occupation_kn.shape
            ):
                raise ValueError("its k-points do not match")
            if not (
                0 < self.cutoff < 1e3
                and 0 <= self.size.min() <= self.size.max() <= 100
                and self.energy_kn.size
            ):
                raise ValueError("its cutoff or k-grid is out of range")
            if (np.diff(self.energy_kn) < -1e-6).any():
                raise ValueError("its energies are not in rising order")
        self.digest = hashlib.sha256(
            b"".join(
                x.tobytes() for x in (self.kpt_ki, self.energy_kn, self.cell, self.position_ac)
            )
        ).hexdigest()

    def states(self, k: int, start: int, stop: int) -> States:
        with reading(self.path, _WFN):
            miller_Gi, coeff_nsG = (self._hdf5_states if self._hdf5 else self._binary_states)(
                k, start, stop
            )
            coeff_Gsn = np.ascontiguousarray(
                finite(coeff_nsG, 10).reshape(stop - start, self.spinors, len(miller_Gi)).T, complex
            )
            vector_Gc = (miller_Gi + self.kpt_ki[k]) @ np.linalg.inv(self.cell).T * 2 * np.pi
            if np.square(vector_Gc).sum(axis=1).max() > 2.0001 * self.cutoff:
                raise ValueError("its plane waves exceed its cutoff")
            if abs(np.linalg.norm(coeff_Gsn, axis=(0, 1)) - 1).max() > 1e-4:
                raise ValueError("its states are not normalised")
        return States(
            self.kpt_ki[k],
            miller_Gi,
            coeff_Gsn,
            self.energy_kn[k, start:stop],
            np.arange(start, stop),
        )

    def _read_binary_header(self) -> None:
        with open(self.path, "rb") as stream:
            records = Records(stream)
            header = _header(records, "WFN", self.path)
            self._dtype = header.dtype
            self.spinors = header.spinors
            self.cell = header.cell
            self.number_a = header.number_a
            self.position_ac = header.position_ac
            self.cutoff = float(np.frombuffer(header.counts[40:], "<f8")[0]) / 2
            self.size = np.frombuffer(header.grids[12:24], "<i4")
            self.shift = np.frombuffer(header.grids[24:48], "<f8").reshape(3)
            self._size_k = records.read("<i4")
            _ = records.raw()
            self.kpt_ki = records.read("<f8").reshape(-1, 3)
            _ = records.raw()
            _ = records.raw()
            self.energy_kn = records.read("<f8").reshape(len(self.kpt_ki), -1) / 2
            self.occupation_kn = records.read("<f8").reshape(len(self.kpt_ki), -1)
            _block(records, skip=True)
            self._offset_k = []
            for _ in self.kpt_ki:
                self._offset_k.append(stream.tell())
                for _ in range(1 + self.energy_kn.shape[1]):
                    _block(records, skip=True)

    def _binary_states(self, k: int, start: int, stop: int) -> tuple[Array, Array]:
        with open(self.path, "rb") as stream:
            stream.seek(self._offset_k[k])
            records = Records(stream)
            miller_Gi = miller_indices(np.frombuffer(_block(records), "<i4"))
            return miller_Gi, np.frombuffer(
                b"".join(_block(records, skip=n < start) for n in range(stop)), self._dtype
            )

    def _read_hdf5_header(self) -> None:
        import h5py

        with h5py.File(self.path) as file:

            def read(name: str) -> Array:
                return np.asarray(dataset(file, f"mf_header/{name}")[()])

            has_spinors = "nspinor" in file["mf_header/kpoints"]
            self.spinors = _spinors(int(read("kpoints/nspin")), self.path) * (
                int(read("kpoints/nspinor")) if has_spinors else 1
            )
            self.cell = read("crystal/avec").reshape(3, 3) * read("crystal/alat")
            self.number_a = read("crystal/atyp").ravel()
            self.position_ac = read("crystal/apos").reshape(len(self.number_a), 3) * read(
                "crystal/alat"
            )
            self.cutoff = float(read("kpoints/ecutwfc")) / 2
            self._size_k = read("kpoints/ngk").ravel()
            self.kpt_ki = read("kpoints/rk")
            self.size = read("kpoints/kgrid").reshape(3)
            self.shift = read("kpoints/shift").reshape(3)
            self.energy_kn, self.occupation_kn = (
                read(name).reshape(len(self.kpt_ki), -1) for name in ("kpoints/el", "kpoints/occ")
            )
            self.energy_kn = self.energy_kn / 2
            if self.spinors not in (1, 2):
                raise ValueError("nspinor is out of range")

    def _hdf5_states(self, k: int, start: int, stop: int) -> tuple[Array, Array]:
        import h5py

        own = slice(int(self._size_k[:k].sum()), int(self._size_k[: k + 1].sum()))
        with h5py.File(self.path) as file:
            parts = dataset(file, "wfns/coeffs")[start:stop, :, own]
            return miller_indices(dataset(file, "wfns/gvecs")[own]), parts @ np.array([1, 1j])[
                : parts.shape[-1]
            ]


def read_field(path: Path, kind: str, cell: Array) -> Field:
    """RHO as electrons per volume, or VXC in Hartree."""
    with reading(path, f"a {kind} file of BerkeleyGW"), open(path, "rb") as stream:
        records = Records(stream)
        header = _header(records, kind, path)
        if not np.allclose(header.cell, cell, atol=1e-5):
            raise GwaseError(
                f"{path} belongs to another cell than the wave functions. Use files of one run."
            )
        miller_Gi = miller_indices(np.frombuffer(_block(records), "<i4"))
        value_G = finite(
            np.frombuffer(_block(records), header.dtype).reshape(-1, len(miller_Gi))[0]
        ).astype(complex)
    return Field(miller_Gi, value_G / (2 if kind == "VXC" else abs(np.linalg.det(cell))))


def is_binary_potential(path: Path) -> bool:
    with reading(path, "VXC or vxc.dat"), open(path, "rb") as stream:
        return stream.read(4) == (96).to_bytes(4, "little")


def _spinors(spins: int, path: Path) -> int:
    if spins == 2:
        raise GwaseError(f"{path} is spin-polarised, and magnetic ground states are not supported.")
    if spins not in (1, 4):
        raise ValueError("the number of spins is out of range")
    return 2 if spins == 4 else 1


def _header(records: Records, kind: str, path: Path) -> Header:
    title = records.raw()[:32].decode("ascii").strip()
    if title not in (f"{kind}-Complex", f"{kind}-Real"):
        raise ValueError(f"its title is {title!r}")
    counts = records.raw()
    grids = records.raw()
    lattice = records.read("<f8")
    for _ in range(3):  # the reciprocal lattice and the symmetry, which is found anew
        records.raw()
    atoms = records.read([("position", "<f8", 3), ("number", "<i4")])
    spinors = _spinors(int.from_bytes(counts[:4], "little"), path)
    dtype = "<c16" if title.endswith("Complex") else "<f8"
    return Header(
        dtype,
        spinors,
        lattice[1] * lattice[2:11].reshape(3, 3),
        atoms["number"],
        lattice[1] * atoms["position"],
        counts,
        grids,
    )


def _block(records: Records, skip: bool = False) -> bytes:
    """An array after its two records of counts."""
    if records.read("<i4").tolist() != [1]:
        raise ValueError("an array is split over several records")
    records.raw()
    return records.raw(skip)
