"""A crystal's cost in milliseconds' work and in no unit: enough to put the cheap ones of a screening first."""

from aiida_dfpt_krylov.engine.pseudos import load_pseudopotential
from aiida_dfpt_krylov.job.planning.resolve import functional_of
from aiida_dfpt_krylov.job.planning.schema import Job
from aiida_dfpt_krylov.job.protocol.meshes import likely_direct_gap_ha
from aiida_dfpt_krylov.job.protocol.sampling import decay_rate
from aiida_dfpt_krylov.job.pseudos.tables import choose_pseudos
from aiida_dfpt_krylov.structures.structure import Structure
from aiida_dfpt_krylov.structures.symmetry import primitive_cell, rotations

_DECAY_LENGTHS, _METAL_RANGE_BOHR = 6.0, 100.0
_SPINOR_COST = 4
"""Twice the bands, each of two components."""


def rough_price(job: Job, structure: Structure) -> float:
    """Plane waves times bands times k-points times atoms. Raises InputError."""
    job = job.model_copy(update={"model": job.model | {"pseudos": None}}) if job.pseudo_family else job
    crystal = primitive_cell(structure)
    files = choose_pseudos(job, crystal, functional_of(job))
    electrons = sum(load_pseudopotential(symbol, files.sources[symbol]).valence for symbol in crystal.symbols)
    gap = likely_direct_gap_ha(crystal)
    reach = _DECAY_LENGTHS / decay_rate(gap) if gap else _METAL_RANGE_BOHR
    bands = (electrons + 8) * (_SPINOR_COST if files.spin_orbit else 1)
    return float(files.ecut_ha**1.5 * bands * reach**3 * len(crystal.symbols) / len(rotations(crystal)))
