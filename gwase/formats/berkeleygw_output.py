"""The layouts of BerkeleyGW's text output, which users' plotting scripts read."""

from gwase.arrays import Array


def eqp_text(kpts: Array, spin: int, band_n: Array, mean_field_kn: Array, energy_kn: Array) -> str:
    """The file counts spins and bands from 1."""
    lines = []
    for k, mean_field_n, energy_n in zip(kpts, mean_field_kn, energy_kn):
        lines.append("".join(f"{x + 0.0:13.9f}" for x in k) + f"{len(band_n):8d}")
        lines += [
            f"{spin + 1:8d}{n + 1:8d}{a:15.9f}{b:15.9f}"
            for n, a, b in zip(band_n, mean_field_n, energy_n)
        ]
    return "\n".join(lines) + "\n"


def eigenvalues_text(
    energy_s: Array, dipole_s: Array, volume: float, spins: int, spinors: int
) -> str:
    """A collinear magnet has two `spins`, whose states have one component each."""
    lines = [
        f"# neig  = {len(energy_s):8d}",
        f"# vol   = {_fortran(volume, 9)}",
        f"# nspin, nspinor = {spins:8d}{spinors:8d}",
        "#       eig (eV)   abs(dipole)^2      Re(dipole)    Im(dipole)",
    ]
    lines += [
        "".join(_fortran(x, 8) for x in (e, abs(d) ** 2, d.real, d.imag))
        for e, d in zip(energy_s, dipole_s)
    ]
    return "\n".join(lines) + "\n"


def absorption_text(*columns: Array) -> str:
    names = ("omega", "eps2(omega)", "eps1(omega)", "JDOS(omega)")
    lines = [f" # Column {number}: {name}" for number, name in enumerate(names, 1)]
    return "\n".join(lines + ["".join(f" {x:15.9f}" for x in row) for row in zip(*columns)]) + "\n"


def _fortran(value: float, digits: int) -> str:
    """Fortran's E16 format, whose mantissa starts with a zero."""
    if abs(value) < 1e-99:
        return f"0.{'0' * digits}E+00".rjust(16)
    mantissa, exponent = f"{abs(value):.{digits - 1}e}".split("e")
    return f"{'-' * bool(value < 0)}0.{mantissa.replace('.', '')}E{int(exponent) + 1:+03d}".rjust(
        16
    )
