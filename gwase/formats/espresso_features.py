"""What a pw.x run may hold. Whatever is not listed as reproduced is refused or reported.

The names are those of Quantum ESPRESSO's XML schemas, from 2018-12 to 2025-05.
"""

from collections.abc import Iterator
from xml.etree.ElementTree import Element

# These gwase reproduces, or they do not change the ground state. What lies below them goes too.
_REPRODUCED = {
    "": """atomic_species atomic_structure k_points_IBZ ion_control cell_control symmetry_flags
        free_positions starting_atomic_velocities atomic_constraints convergence_info symmetries
        forces stress""",
    "control_variables": """title calculation restart_mode prefix pseudo_dir outdir stress forces
        wf_collect disk_io max_seconds nstep etot_conv_thr forc_conv_thr press_conv_thr verbosity
        print_every""",
    "dft": "functional dftU",  # whose flavours espresso_hubbard tells apart
    "spin": "lsda noncolin spinorbit",
    "bands": "nbnd smearing occupations tot_magnetization",
    "basis": "gamma_only ecutwfc ecutrho fft_grid fft_smooth fft_box",
    "basis_set": """gamma_only ecutwfc ecutrho fft_grid fft_smooth fft_box ngm ngms npwx
        reciprocal_lattice""",
    "electron_control": """diagonalization mixing_mode mixing_beta conv_thr mixing_ndim max_nstep
        exx_nstep real_space_q tq_smoothing diago_thr_init diago_full_acc diago_cg_maxiter
        diago_ppcg_maxiter diago_david_ndim diago_rmm_ndim diago_gs_nblock diago_rmm_conv""",
    "algorithmic_info": "real_space_q",
    "ekin_functional": "ecfixed q2sigma",
    "magnetization": """lsda noncolin spinorbit total total_vec absolute do_magnetization
        Scalar_Site_Magnetic_Moments Site_Magnetizations""",
    "total_energy": "etot eband ehart vtxc etxc ewald demet",
    "band_structure": """lsda noncolin spinorbit nbnd nbnd_up nbnd_dw nelec num_of_atomic_wfc
        wf_collected fermi_energy highestOccupiedLevel lowestUnoccupiedLevel starting_k_points nks
        two_fermi_energies occupations_kind smearing ks_energies""",
}
# Groups of settings that stand in the file, with their defaults, also when this one is off.
_SWITCHES = {
    "twoch_": ["twochem"],
    "two_chem": ["twochem"],
    "vdW": ["vdw_corr", "non_local_term"],
    "boundary_conditions": ["assume_isolated", "gcscf"],
    "electric_field": ["electric_potential", "gate_settings/use_gate"],
    "spin_constraints": ["spin_constraints"],
}
_REFUSED = {
    **dict.fromkeys(("uspp", "paw"), "ultrasoft or PAW potentials"),
    "spin_constraints": "constrained moments",
    "hybrid": "a hybrid functional",
    **dict.fromkeys(("tot_charge", "fcp", "fcp_settings"), "a charged cell"),
    "boundary_conditions": "a truncated Coulomb interaction other than assume_isolated='2D'",
    "inputOccupations": "occupations from its input",
    **dict.fromkeys(("twoch_", "two_chem"), "two chemical potentials"),
    **dict.fromkeys(("rism", "rism_settings", "solvents", "rism3d", "rismlaue"), "a solvent"),
    "electric_field": "an electric field",
    "qcutz": "a modified kinetic energy",
}
_REPORTED = {
    **dict.fromkeys(
        ("vdW", "vdW_term"), "a van der Waals correction, which energies and forces lack here"
    ),
    "external_atomic_forces": "external forces, which are left out here",
    **dict.fromkeys(
        ("real_space_beta", "tbeta_smoothing"), "approximate projectors, and gwase exact ones"
    ),
}
_ALWAYS_ON = ("hybrid",)  # its presence says so, whatever it holds
_OFF = ("", "false", "none", "no")


def unsupported(root: Element) -> list[str]:
    """What the run uses that gwase must refuse."""
    found = [x.tag for x in _not_reproduced(root) if x.tag in _REFUSED]
    reproduced = ["boundary_conditions"] * isolates_a_layer(root)
    return [_REFUSED[tag] for tag in found if tag not in reproduced]


def isolates_a_layer(root: Element) -> bool:
    """Whether the run has the interaction that ends along its third axis."""
    return root.findtext("input/boundary_conditions/assume_isolated", "").strip().lower() == "2d"


def left_out(root: Element) -> list[str]:
    """What the run uses that its bands may survive."""
    found = (
        _REPORTED.get(x.tag, f"<{x.tag[:60]}>, which gwase does not know and leaves out")
        for x in _not_reproduced(root)
        if x.tag not in _REFUSED
    )
    return list(dict.fromkeys(found))


def _not_reproduced(root: Element) -> Iterator[Element]:
    for section in (*root.findall("input/*"), *root.findall("output/*")):
        group = section.tag if section.tag in _REPRODUCED else ""
        for element in section if group else [section]:
            if element.tag not in _REPRODUCED[group].split() and is_on(element):
                yield element


def is_on(element: Element) -> bool:
    """Whether it holds anything but zeros and words like false."""
    if element.tag in _ALWAYS_ON:
        return True
    switches = [x for name in _SWITCHES.get(element.tag, ()) for x in element.findall(name)]
    leaves = (x for part in switches or [element] for x in part.iter() if not len(x))
    return any(_says_on(word) for x in leaves for word in (x.text or "").lower().split())


def _says_on(word: str) -> bool:
    try:
        value = float(word)
    except ValueError:
        return word not in _OFF
    return value != 0
