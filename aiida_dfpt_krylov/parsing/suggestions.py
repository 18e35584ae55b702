"""What to tell a user about a key that is not known."""

import difflib
import re
from collections.abc import Iterable, Mapping

SIMILAR_ABOVE = 0.72

USUAL_NAMES = {
    "ecut_ha": "cutoff|encut|ecutwfc|energy_cutoff",
    "kpoints": "kpts|k_?mesh|k_?grid|ngkpt",
    "k_spacing_per_angstrom": "k_?spacing|kpoints_distance",
    "qmesh": "q_?grid|ngqpt",
    "functional": "xc|input_dft|ixc",
    "temperature_ha": "degauss|sigma|tsmear|smearing_width",
    "magnetic_moments": "magmoms?|n?spin|ispin|starting_magnetization",
    "pseudos": "pseudo_?potentials?|pseudo_family|pseudo_dir",
    "max_iterations": "max_?iter|nelm|nstep|electron_maxstep",
    "tolerance": "tol|conv_thr|ediff|tr2_ph",
    "n_bands": "nbnd",
    "dispersion": "vdw|vdw_corr|ivdw|d3",
    "hubbard_u_ev": "u|hubbard(_u)?|ldau|lda_plus_u",
    "spin_orbit": "soc|spin_?orbit.*|lspinorb|lsorbit",
    "two_dimensional": "2d|assume_isolated",
}
"""For some of our keys, what other programs call the same thing."""

UNSUPPORTED = {
    "non-collinear magnetism": "l?non_?coll?in(ear)?",
    "a charged cell": "((tot|total|net)_)?charge|nelect?",
    "a hybrid functional": "hybrid|hse.*|exx.*|exact_exchange|lhfcalc",
    "PAW or an ultrasoft pseudopotential": "paw|uspp|ultrasoft|ecutrho",
    "a finite electric field": "e_?field|electric_field",
    "a fixed total moment": "(tot|total)_magneti[sz]ation|nupdown",
}


def similar_name(name: str, known: Iterable[str]) -> str | None:
    """The known name that `name` misspells, shortens or stands for; None if none is close."""
    known = list(known)
    usual = [key for key in known if key in USUAL_NAMES and re.fullmatch(USUAL_NAMES[key], name)]
    # A unit that is left out, or another one: `ecut` and `ecut_ry` for `ecut_ha`.
    stems = (name, name.rpartition("_")[0])
    same_stem = [key for key in known if key.rpartition("_")[0] in filter(None, stems) or key.startswith(f"{name}_")]
    close = difflib.get_close_matches(name[:100], known, n=1, cutoff=SIMILAR_ABOVE)
    return next(iter(usual + close + same_stem), None)


def advice(name: str, section: str, own_keys: Iterable[str], other_keys: Mapping[str, str]) -> str:
    """`other_keys` maps each key of any section of the document to its full name, such as `basis.kpoints`."""
    own_keys = list(own_keys)
    for feature, names in UNSUPPORTED.items():
        if re.fullmatch(names, name):
            return f"{feature} is not supported"
    if section == "sweep" and name in other_keys:
        return f"a sweep over it is not supported, only over {', '.join(own_keys)}"
    if name not in other_keys and (own := similar_name(name, own_keys)):
        return f"the nearest known key is '{own}'"
    if section != "sweep" and (other := name if name in other_keys else similar_name(name, other_keys)):
        return f"the nearest known key is '{other_keys[other]}'"
    return f"the keys here are {', '.join(own_keys)}"
