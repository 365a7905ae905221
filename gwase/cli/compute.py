"""The results that an input file asks for."""

import numpy as np
from ase.units import Hartree

from gwase import BSE, DFT, __version__
from gwase.cli.input_file import Job
from gwase.cli.report import Results
from gwase.crystal.multiplets import SAME_LEVEL_EV
from gwase.crystal.symmetry.operations import Magnetism
from gwase.inputs.setup import KohnShamSetup
from gwase.storage.version import FORMAT
from gwase.workflow.dft.points import Metallicity
from gwase.xc.functionals import FAMILIES


def compute(job: Job) -> Results:
    dft = job.dft
    gw = job.gw
    setup = dft.link.setup
    results: Results = {
        "format": FORMAT,
        "gwase": __version__,
        "input": job.digest,
        "formula": dft.link.atoms.get_chemical_formula("metal"),
        "functional": FAMILIES[setup.system.functional] if setup.system else "DFT",
    }
    results["metal"] = is_metal(dft)
    if isinstance(setup, KohnShamSetup) and not setup.imported:
        results["total_energy"] = dft.get_potential_energy()
    if setup.magnetism is not Magnetism.NONE:
        results["magnetic_moment"] = np.round(dft.get_magnetic_moment(), 6).tolist()
        results["magnetic_moments"] = np.round(dft.get_magnetic_moments(), 6).tolist()
    if not job.quasiparticles:
        results |= _mean_field(dft, results["metal"])
    if gw is not None and job.quasiparticles and (job.bands or {}).get("bands"):
        gw.link.edge_points()  # first, since its matrix of Σ often holds that of a few bands
    if job.bands is not None and gw is not None and job.quasiparticles:
        results["bands"] = gw.band_structure(**job.bands)
    elif job.bands is not None:
        results["bands"] = dft.band_structure(**job.bands)
    if job.bse is not None:
        results |= _optics(job.bse, job)
    # Last, since the stages above have often computed these on their way.
    if gw is not None and job.quasiparticles:
        results["quasiparticles"] = gw.quasiparticles()
        if setup.channels == 2:
            results["quasiparticles_down"] = gw.quasiparticles(spin=1)
    if gw is not None and job.quasiparticles and gw.link.accuracy is not None:
        results["convergence"] = gw.converge()
    if gw is not None and gw.parameters["self_consistency"] != "none":
        results["history"] = gw.history()
    results["citations"] = (job.bse or gw or dft).citations()
    return results | {"warnings": list(dft.link.runner().warnings(dft.link.stage()))}


def is_metal(dft: DFT) -> bool:
    return dft.link.runner().get(Metallicity(dft.link.stage())).metal


def _mean_field(dft: DFT, metal: bool) -> Results:
    results: Results = {"dos": dft.dos()}
    if not metal:
        gap = dft.gap()
        results["mean_field_gap"] = gap.energy
        results["mean_field_gap_kpts"] = [gap.valence_kpt, gap.conduction_kpt]
    return results


def _optics(bse: BSE, job: Job) -> Results:
    options = dict(job.spectrum)
    count = options.pop("excitons")
    path = options.pop("exciton_path")
    step = options.pop("step")
    emax = options.pop("emax")
    spectra = bse.link.spectra()
    # The default axis is that of Python. One that is given begins at zero, unless ε diverges there.
    first = int(emax is None or spectra.has_carriers)
    energy_w = step * np.arange(first, round((emax or spectra.top * Hartree) / step) + 1)
    results: Results = {
        "spectrum": bse.spectrum(energy_w, **options),
        "independent": bse.spectrum(energy_w, interaction=False, **options),
    }
    if count and not spectra.has_carriers and not _touches(bse):
        results["excitons"] = bse.excitons(count, options["momentum"])
    if path is not None:
        results["exciton_bands"] = bse.exciton_bands(path, max(count, 1))
    return results


def _touches(bse: BSE) -> bool:
    """Whether the quasiparticle bands leave no gap for an exciton to be bound in."""
    graph = bse.link.graph()
    return graph.chooses_its_grid and graph.scissor is None and bse.gap(direct=True) < SAME_LEVEL_EV
