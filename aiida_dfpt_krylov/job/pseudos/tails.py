"""Where the integrals of each local potential end, and a warning where that choice moves the crystal's pressure."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.pseudos import is_gth_name, load_pseudopotential
from aiida_dfpt_krylov.engine.units import GPA_PER_HARTREE_PER_BOHR3
from aiida_dfpt_krylov.job.pseudos.dojo import RADIAL_CUTOFF_BOHR
from aiida_dfpt_krylov.notices import Notice
from aiida_dfpt_krylov.structures.structure import Structure

Radii = float | dict[str, float] | None
TELLING_PRESSURE_GPA = 0.2
"""It changes the volume of a common solid by 0.2%."""
_LARGEST_WAVE_NUMBER = 5.0
_MOST_PHASES = 2e7
_STRAIN = 1e-3


def radial_cutoffs(stated: Radii, sources: Mapping[str, str], of_dojo: Collection[str]) -> Radii:
    """`model.radial_cutoff_bohr` of the settings. An element without a radius has the 10 bohr of a named file."""
    files = [element for element, source in sources.items() if not is_gth_name(source)]
    radii = dict.fromkeys(of_dojo, RADIAL_CUTOFF_BOHR)
    radii |= stated if isinstance(stated, dict) else dict.fromkeys(files, stated) if stated else {}
    radii = {element: radii[element] for element in files if element in radii}
    if len(radii) == len(files) and len(set(radii.values())) == 1:
        return radii[files[0]]
    return radii or None


def tail_notices(structure: Structure, sources: Mapping[str, str], radii: Radii) -> Iterator[Notice]:
    if isinstance(radii, float):
        return
    for element, source in sources.items():
        if is_gth_name(source) or element in (radii or {}):
            continue
        if abs(pressure := tail_pressure_gpa(structure, sources, element)) > TELLING_PRESSURE_GPA:
            yield Notice(
                "pseudopotential_tail",
                f"The local potential of {element} beyond {RADIAL_CUTOFF_BOHR} bohr changes the pressure by about "
                f"{pressure:+.1f} GPa. In PseudoDojo's files that tail is noise: set model.radial_cutoff_bohr to "
                f"{RADIAL_CUTOFF_BOHR}. 10 says that you mean it, as Quantum ESPRESSO has it.",
            )


def tail_pressure_gpa(structure: Structure, sources: Mapping[str, str], element: str) -> float:
    """What one element's potential between 5.99 and 10 bohr adds to the pressure, in the density of free atoms."""
    long = load_pseudopotential(element, sources[element])
    try:
        short = load_pseudopotential(element, sources[element], RADIAL_CUTOFF_BOHR)
    except InputError:  # The tail is no noise: the potential still differs from that of a point charge.
        return 0.0
    cell, symbols = structure.cell_bohr, np.array(structure.symbols)
    reach = (_LARGEST_WAVE_NUMBER * np.linalg.norm(cell, axis=1) / (2 * np.pi)).astype(int)
    if np.prod(2.0 * reach + 1) * len(symbols) > _MOST_PHASES:
        reach *= 0  # The mean of the tail alone gives the size of the effect.
    indices = np.indices(2 * reach + 1).reshape(3, -1).T - reach
    lengths = 2 * np.pi * np.linalg.norm(indices @ np.linalg.inv(cell).T, axis=1)
    indices, lengths = indices[lengths < _LARGEST_WAVE_NUMBER], lengths[lengths < _LARGEST_WAVE_NUMBER]
    positions, volume = np.array(structure.scaled_positions), abs(np.linalg.det(cell))
    phases = {name: np.exp(2j * np.pi * indices @ positions[symbols == name].T).sum(axis=1) for name in sources}

    def energy(scale: float) -> float:
        q, density = lengths / scale, np.zeros(len(lengths), complex)
        for name, source in sources.items():
            pseudo = load_pseudopotential(name, source)
            atom = pseudo.valence_density(q)
            density += phases[name] * (pseudo.valence * (q == 0) if atom is None else atom)
        return np.vdot(density, phases[element] * (long.local(q) - short.local(q))).real / (volume * scale**3)

    return float(GPA_PER_HARTREE_PER_BOHR3 * (energy(1 - _STRAIN) - energy(1 + _STRAIN)) / (6 * _STRAIN * volume))
