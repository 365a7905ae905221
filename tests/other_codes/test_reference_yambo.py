"""Small runs of Quantum ESPRESSO 7.5 and Yambo 5.3.0, with the tolerances that come with them.

Yambo takes another value of v at q + G = 0. Each case has the constants by which that moves Σ and
the excitons, under `head`, and they are added to Yambo's numbers here.
"""

import json

import numpy as np
import pytest
from common import calculator_of, pseudo_gw, shared

from gwase import BSE


class Case:
    """Yambo's numbers, and the calculator that has the same settings."""

    def __init__(self, name):
        self.data = json.loads(shared(f"yambo/{name}.json").read_text(encoding="utf-8"))
        self.gw = pseudo_gw(
            calculator_of(self.data["structure"], self.data["dft"]), **self.data["gw"]
        )
        self.tolerance = self.data["tolerance"]["public"]
        self.tolerance |= self.data.get("numpy", {}).get("tolerance", {})

    def assert_energies(self, kind, difference):
        assert 1e3 * abs(difference).max() <= self.tolerance[kind], kind

    def assert_curve(self, kind, found, pairs, background=0):
        """The area between two curves, in per cent of that of the reference."""
        expected = np.array([complex(*pair) for pair in pairs])
        share = abs(found - expected).sum() / abs(expected - background).sum()
        assert 100 * share <= self.tolerance[kind], kind

    def check_dielectric_constant(self):
        expected = pytest.approx(
            self.data["epsilon_infinity"], rel=self.tolerance["epsilon_infinity"] / 100
        )
        assert self.gw.dielectric_tensor()[0, 0] == expected

    def check_self_energy(self):
        yambo, head = self.data["sigma"], self.data["head"]["add_to_sigma"]
        found = self.gw.quasiparticles(yambo["kpts"], yambo["bands"])
        exchange_kn = np.add(yambo["exchange"], head["exchange"])
        correlation_kn = np.add(yambo["correlation"], head["correlation"])
        slope_kn = 1 - np.reciprocal(yambo["z"]) + head["slope"]  # dΣ/dω = 1 - 1/Z
        correction_kn = (exchange_kn + correlation_kn - yambo["vxc"]) / (1 - slope_kn)
        offset_kn = found.mean_field - yambo["mean_field"]  # Yambo has another zero of energy
        self.assert_energies("mean_field", offset_kn - offset_kn.mean())
        self.assert_energies("vxc", found.vxc - yambo["vxc"])
        self.assert_energies("exchange", found.exchange - exchange_kn)
        self.assert_energies("correlation", found.correlation - correlation_kn)
        self.assert_energies("correction", found.energies - found.mean_field - correction_kn)
        assert abs(found.z - 1 / (1 - slope_kn)).max() <= self.tolerance["z"]

    def check_excitons(self):
        """All of them, in each run. The coupling must also move them as it does in Yambo."""
        error = {}
        for name, run in self.data["bse"].items():
            found = BSE(self.gw, **run["settings"]).excitons(None, run.get("momentum"))
            error[name] = found.energies - run["energies"] - self.data["head"]["add_to_excitons"]
            self.assert_energies("excitons", error[name])
        if "full" in error:
            self.assert_energies("full_minus_tda", error["full"] - error["tda"])

    def spectrum(self, name, interaction=True):
        """Ours and Yambo's. The scissor takes up the other head of W, which moves all excitons."""
        run = self.data["bse"][name]
        scissor = run["settings"]["scissor"] - interaction * self.data["head"]["add_to_excitons"]
        found = BSE(self.gw, **run["settings"] | {"scissor": scissor}).spectrum(
            run["spectrum"]["energies"], interaction=interaction, **run["spectrum"]["settings"]
        )
        return found, run["spectrum"]


@pytest.mark.long
def test_quasiparticles_and_excitons_of_gaas():
    case = Case("gaas")
    case.check_dielectric_constant()
    case.check_self_energy()
    case.check_excitons()
    found, yambo = case.spectrum("tda")
    case.assert_curve("eps", found.eps, yambo["eps"], background=1)


def test_the_full_bse_and_finite_momenta_in_gaas():
    case = Case("gaas-full-and-momentum")
    case.check_dielectric_constant()
    case.check_excitons()
    for name in ("tda", "full"):
        found, yambo = case.spectrum(name)
        case.assert_curve("eps", found.eps, yambo["eps"], background=1)


@pytest.mark.long
def test_a_magnet_with_spinors():
    case = Case("sb-magnet")
    case.check_dielectric_constant()
    case.check_self_energy()
    case.check_excitons()
    for name in ("tda", "full"):
        found, yambo = case.spectrum(name)
        case.assert_curve("eps", found.eps, yambo["eps"], background=1)
        # Yambo's off-diagonal element is ε_yx, so its Kerr angle has the other sign.
        case.assert_curve("eps_yx", found.tensor[:, 1, 0], yambo["eps_yx"])
        case.assert_curve("minus_kerr", -found.kerr, yambo["minus_kerr"])

    # Yambo's V_xc and dipoles are off here. Plain sums over the states of pw.x are the sharp test.
    plain = case.data["numpy"]
    at_gamma = case.gw.quasiparticles([(0, 0, 0)], case.data["sigma"]["bands"])
    case.assert_energies("numpy_vxc", at_gamma.vxc[0] - plain["vxc"])
    free_wcc = case.spectrum("tda", interaction=False)[0].tensor
    case.assert_curve("numpy_eps", free_wcc[:, 0, 0], plain["eps_xx"], background=1)
    case.assert_curve("numpy_eps", free_wcc[:, 0, 1], plain["eps_xy"])


@pytest.mark.long
def test_excitons_of_a_layer():
    Case("hbn").check_excitons()


def test_quasiparticles_of_a_metal():
    Case("al").check_self_energy()
