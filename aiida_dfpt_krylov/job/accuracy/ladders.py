"""The settings that cause an error, each as a ladder. Rung 0 is the protocol's choice, and higher rungs are finer."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aiida_dfpt_krylov.job.protocol.q_meshes import finer_q_mesh
from aiida_dfpt_krylov.job.protocol.sampling import mesh_range, symmetric_meshes
from aiida_dfpt_krylov.job.protocol.values import Values, shared_values
from aiida_dfpt_krylov.job.settings.job import K_MESH_KEYS, Settings
from aiida_dfpt_krylov.job.tasks.phonons import Phonons
from aiida_dfpt_krylov.structures.structure import Structure
from aiida_dfpt_krylov.structures.symmetry import rotations
from aiida_dfpt_krylov.structures.vacuum import vacuum_axes

_RANGE_FACTOR = 1.24
"""A rung of the k mesh has at least this many times the range, and so about twice the points."""
_SHORTEST_RANGE_BOHR = 18.0
"""On a coarser mesh the density is so poor that a gap may close."""
_FERMI_RANGE_FACTOR = 1.4
_THIRD_ORDER_FACTOR, _BOLTZMANN_FACTOR = 1.35, 1.35
_CUTOFF_FACTOR = 1.25
_FIELD_FACTOR = 4.0
_TOLERANCE_FACTOR = 3.0
"""The errors are of second order in the residuals."""
_RANGES_ON_TWO_LEVELS = (
    "insulator_phonon_decay_lengths",
    "insulator_sternheimer_spacings",
    "metal_phonon_range_angstrom",
    "simple_metal_phonon_range_angstrom",
    "metal_window_range_angstrom",
    "metal_sternheimer_spacings",
)
_TOLERANCES_ON_TWO_LEVELS = ("largest_correction_thz", "coarse_k_error", "metal_coarse_k_error")


class Rungs(NamedTuple):
    k_mesh: int = 0
    field_k_mesh: int = 0
    cutoff: int = 0
    q_mesh: int = 0
    solver: int = 0
    smearing: int = 0
    """Smearing is part of the model, so its effect is reported apart from the errors. Rung 1 is twice as wide."""
    fermi_mesh: int = 0
    third_order_range: int = 0
    boltzmann_mesh: int = 0

    def raised(self, source: str, by: int = 1) -> "Rungs":
        return self._replace(**{source: getattr(self, source) + by})

    @property
    def suffix(self) -> str:
        """What ends the names of the steps on these rungs, such as `_k_mesh_down1_cutoff_up1`."""
        return "".join(f"_{name}_{'up' if n > 0 else 'down'}{abs(n)}" for name, n in self._asdict().items() if n)


def stated_sources(settings: Settings) -> list[str]:
    """The sources of error whose settings the job fixes. They are neither changed nor estimated."""
    stated = settings.stated or {}
    basis, response = stated.get("basis", {}).keys(), stated.get("response", {}).keys()
    is_fixed = {
        "k_mesh": basis & K_MESH_KEYS,
        "field_k_mesh": "field_k_error" in response,
        "cutoff": basis & {"ecut_ha", "fft_size"},
        "q_mesh": any(stated.get("phonons", {}).get(route) for route in ("qmesh", "supercell")),
        "fermi_mesh": stated.get("electron_phonon", {}).get("kpoints"),
        "third_order_range": stated.get("conductivity", {}).get("supercell"),
        "boltzmann_mesh": stated.get("conductivity", {}).get("qmesh"),
        "solver": "tolerance" in response or "tolerance" in stated.get(settings.task, {}),
    }
    return [source for source, fixed in is_fixed.items() if fixed]


def on_rungs(base: Settings, rungs: Rungs) -> Settings:
    """The settings on these rungs, but for the solver's, which `tolerance_on` applies to each step."""
    assert base.response is not None
    cutoff = round(base.basis.ecut_ha * _CUTOFF_FACTOR**rungs.cutoff, 1) if rungs.cutoff else None
    error = min((base.response.field_k_error or 0) / _FIELD_FACTOR**rungs.field_k_mesh, 0.5)
    settings = base.changed(
        basis=base.basis.changed(kpoints=k_mesh_on(base, rungs.k_mesh), ecut_ha=cutoff),
        response=base.response.changed(field_k_error=error or None),
        model=base.model.changed(temperature_ha=base.model.temperature_ha * 2**rungs.smearing),
    )
    for _ in range(rungs.q_mesh):
        finer = finer_q_mesh(settings.structure, shared_values(settings.protocol), dict(settings)["phonons"].mesh)
        settings = settings.changed(phonons=Phonons.on(finer))
    return settings


def protocol_on(protocol: Values, rungs: Rungs) -> Values:
    """Phonons on two levels, the sums over a Fermi surface and the scattering choose their meshes from these."""
    ranges = {key: protocol[key] * _RANGE_FACTOR**rungs.k_mesh for key in _RANGES_ON_TWO_LEVELS}
    ranges["fermi_range_angstrom"] = protocol["fermi_range_angstrom"] * _FERMI_RANGE_FACTOR**rungs.fermi_mesh
    ranges["third_order_spacings"] = protocol["third_order_spacings"] * _THIRD_ORDER_FACTOR**rungs.third_order_range
    ranges["boltzmann_spacings"] = protocol["boltzmann_spacings"] * _BOLTZMANN_FACTOR**rungs.boltzmann_mesh
    return {**protocol, **ranges, **{key: tolerance_on(protocol[key], rungs) for key in _TOLERANCES_ON_TWO_LEVELS}}


def tolerance_on(tolerance: float, rungs: Rungs) -> float:
    return tolerance / _TOLERANCE_FACTOR**rungs.solver


def k_mesh_on(base: Settings, rung: int) -> tuple[int, ...]:
    """The k mesh on a rung. Below rung 0 it stays as it is once no coarser mesh will do."""
    return _k_mesh_on(base.structure.model_dump_json(), tuple(base.basis.kpoints), rung)


@lru_cache(maxsize=64)  # The plan is made again whenever steps have finished.
def _k_mesh_on(structure_json: str, first: tuple[int, ...], rung: int) -> tuple[int, ...]:
    if rung == 0:
        return first
    sizes = _k_mesh_on(structure_json, first, rung - 1 if rung > 0 else rung + 1)
    structure = Structure.model_validate_json(structure_json)
    cell, periodic = structure.cell_bohr, (~vacuum_axes(structure)).tolist()
    reach, points = mesh_range(cell, np.array(sizes), periodic), np.prod(sizes)
    best = _SHORTEST_RANGE_BOHR if rung < -1 else 0.0
    for mesh in symmetric_meshes(cell, rotations(structure), periodic=periodic):
        own = mesh_range(cell, mesh, periodic)
        if rung > 0 and own >= _RANGE_FACTOR * reach:
            return tuple(mesh.tolist())
        if rung < 0 and mesh.prod() >= points:
            break
        if rung < 0 and best + 1e-6 < own <= reach / _RANGE_FACTOR:
            sizes, best = tuple(mesh.tolist()), own
    return sizes
