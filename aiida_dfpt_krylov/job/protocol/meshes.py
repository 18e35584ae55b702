"""The k and q meshes that a protocol chooses for a crystal."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from aiida_dfpt_krylov.engine.basis.kpoints import special_points
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.units import ANGSTROM_PER_BOHR
from aiida_dfpt_krylov.job.protocol.sampling import decay_rate, keeps_symmetry, mesh_range, symmetric_meshes
from aiida_dfpt_krylov.job.protocol.values import Values
from aiida_dfpt_krylov.job.settings.job import Job, Settings
from aiida_dfpt_krylov.job.settings.sections import Basis
from aiida_dfpt_krylov.structures.elements import NONMETALS
from aiida_dfpt_krylov.structures.geometry import short_cell
from aiida_dfpt_krylov.structures.structure import Structure
from aiida_dfpt_krylov.structures.symmetry import rotations
from aiida_dfpt_krylov.structures.vacuum import vacuum_axes

_SIMPLE_METALS = frozenset("Li Na K Rb Cs Be Mg Ca Sr Ba Al Ga In Tl Sn Pb Bi".split())  # noqa: SIM905
_WIDE_GAP_ANIONS = frozenset("He O F Ne Cl Ar Br Kr Xe".split())  # noqa: SIM905
_WIDE_GAP_CATIONS = frozenset("H Li Na K Rb Cs Be Mg Ca Sr B Al C Si".split())  # noqa: SIM905
_NARROW_GAP_ELEMENTS = frozenset("Ga Ge In Sn Sb Te Hg Tl Pb Bi".split())  # noqa: SIM905
_EXTRA_COST_OFF_MESH = 1.6
"""If k + q is not on the k mesh, each q needs bands of its own, which costs about this much more."""
_RANGE_SLACK = 1.15
NARROW_GAP_HA = 0.011


class MeshUse(NamedTuple):
    """What a k mesh must be good enough for, and the q mesh that it had best be a multiple of."""

    purpose: Literal["ground state", "dielectric", "phonons", "elastic"] = "ground state"
    qmesh: Sequence[int] | None = None


def has_unpaired_electron(structure: Structure) -> bool:
    """Whether the cell has an odd number of electrons and no spin, so that one band must be half full."""
    from ase.data import atomic_numbers

    numbers = [atomic_numbers[symbol] for symbol in structure.symbols]
    has_f_shell = any(58 <= number <= 70 or number > 89 for number in numbers)  # It may lie in the core.
    return bool(sum(numbers) % 2) and not has_f_shell and not any(structure.magnetic_moments or ())


def likely_direct_gap_ha(structure: Structure) -> float:
    """A guess of the direct gap from the elements alone, zero for a metal. It serves until the bands are known."""
    present = set(structure.elements)
    if NONMETALS.isdisjoint(present) or has_unpaired_electron(structure):
        return 0.0
    if present & _WIDE_GAP_ANIONS and present <= _WIDE_GAP_ANIONS | _WIDE_GAP_CATIONS:
        return 0.17
    return 0.04 if present & _NARROW_GAP_ELEMENTS and not present & _WIDE_GAP_ANIONS else 0.095


def found_direct_gap_ha(ground_state: Mapping[str, Any]) -> float:
    """Zero for a metal or a semimetal. A ground state of the first release does not tell its direct gap."""
    return (
        0.0
        if ground_state["is_metal"] or "gap_closes_at" in ground_state
        else ground_state.get("direct_gap_ha", np.inf)
    )


def q_mesh(job: Job, structure: Structure, protocol: Values) -> list[int]:
    """The q mesh of the final cell. It holds the special points of the zone, where soft modes usually are."""
    return mesh_with_special_points(structure.repeat(job.supercell), protocol["q_spacing_per_angstrom"])


def mesh_with_special_points(structure: Structure, spacing: float) -> list[int]:
    return mesh_with_spacing(structure, spacing, special_steps(structure, mesh_with_spacing(structure, spacing)))


def k_mesh(job: Job, structure: Structure, protocol: Values, use: MeshUse) -> list[int]:
    """The k mesh of the input cell: the job's own, or else the protocol's."""
    spacing = job.basis.get("k_spacing_per_angstrom")
    if "kpoints" in job.basis:
        if spacing:
            raise InputError("basis.kpoints and basis.k_spacing_per_angstrom both set the k mesh; give one of them")
        return job.basis["kpoints"]
    gap = likely_direct_gap_ha(structure)
    at_single_qpoints = use.purpose == "phonons" and gap and use.qmesh is None
    if spacing or use.purpose == "ground state" or at_single_qpoints or (use.purpose == "dielectric" and not gap):
        return mesh_with_spacing(structure, spacing or protocol["k_spacing_per_angstrom"])
    return _phonon_k_mesh(structure, protocol, gap, job.supercell, use)


def denser_basis(settings: Settings, protocol: Values, use: MeshUse, ground_state: Mapping[str, Any]) -> Basis | None:
    """A denser k mesh, if the ground state shows a metal or a smaller gap than the run's own mesh was chosen for."""
    if not settings.k_mesh_follows_bands or (use.purpose == "dielectric" and ground_state["is_metal"]):
        return None
    structure, missed_crossing, gap = (
        settings.structure,
        "gap_closes_at" in ground_state,
        found_direct_gap_ha(ground_state),
    )
    present = mesh_range(structure.cell_bohr, np.array(settings.basis.kpoints), (~vacuum_axes(structure)).tolist())
    if _RANGE_SLACK * present >= _range_for(use, structure, protocol, gap) and not missed_crossing:
        return None
    return settings.basis.changed(kpoints=_phonon_k_mesh(structure, protocol, gap, settings.supercell, use))


def mesh_of_the_same_range(given: Structure, sizes: Sequence[int], other: Structure) -> list[int]:
    """The smallest mesh of a distorted supercell that is as dense as `sizes` is for the cell given, and as even."""
    needed, cell = mesh_range(given.cell_bohr, np.array(sizes)) / _RANGE_SLACK, other.cell_bohr
    fewest = np.prod(sizes) * len(given.symbols) / len(other.symbols)
    meshes = (mesh for mesh in symmetric_meshes(cell, rotations(other)) if mesh.prod() >= fewest)
    return list(next(mesh for mesh in meshes if mesh_range(cell, mesh) >= needed).tolist())


def has_free_electrons(structure: Structure) -> bool:
    return set(structure.elements) <= _SIMPLE_METALS


def phonon_range(structure: Structure, protocol: Values, direct_gap_ha: float) -> float:
    """The range in bohr that the k mesh must resolve for force constants to converge."""
    if not direct_gap_ha:
        # A metal's range goes with its Fermi velocity over the smearing, and free electrons are the fastest.
        free_electrons = has_free_electrons(structure)
        return protocol[f"{'simple_' * free_electrons}metal_phonon_range_angstrom"] / ANGSTROM_PER_BOHR
    # The limits are the decay rates of wide-gap and of narrow-gap crystals beyond which nothing was seen to change.
    return protocol["insulator_phonon_decay_lengths"] / float(np.clip(decay_rate(direct_gap_ha), 0.07, 0.19))


def _range_for(use: MeshUse, structure: Structure, protocol: Values, direct_gap_ha: float) -> float:
    """A shear is a phonon of endless wavelength, so it feels a metal's Fermi surface more than any q of a mesh."""
    is_sheared_metal = use.purpose == "elastic" and not direct_gap_ha
    factor = protocol["metal_elastic_range_factor"] if is_sheared_metal else 1
    return factor * phonon_range(structure, protocol, direct_gap_ha)


def _phonon_k_mesh(
    structure: Structure,
    protocol: Values,
    direct_gap_ha: float,
    supercell: Sequence[int],
    use: MeshUse,
) -> list[int]:
    needed_bohr, qmesh = _range_for(use, structure, protocol, direct_gap_ha), use.qmesh
    cell, turns, periodic = structure.cell_bohr, rotations(structure), (~vacuum_axes(structure)).tolist()

    def coarsest(step: np.ndarray | int) -> np.ndarray | None:
        # No lattice holds more than sqrt(2) points in a cube of its shortest vector.
        fewest = 0.7 * needed_bohr**3 / abs(np.linalg.det(cell)) if all(periodic) else 1
        meshes = (sizes for sizes in symmetric_meshes(cell, turns, step, periodic) if sizes.prod() >= fewest)
        return next((sizes for sizes in meshes if mesh_range(cell, sizes, periodic) >= needed_bohr), None)

    least = coarsest(1)
    assert least is not None
    # Bands that cross at a special point must be seen. An insulator's mesh need not hold those points.
    special = 1 if direct_gap_ha else special_steps(structure, least)
    choices = [coarsest(special), least]
    free = next(sizes for sizes in choices if sizes is not None)
    fitting = coarsest(np.lcm(np.multiply(qmesh, supercell), special)) if qmesh else None
    return (fitting if fitting is not None and fitting.prod() <= _EXTRA_COST_OFF_MESH * free.prod() else free).tolist()


def special_steps(structure: Structure, sizes: Sequence[int] | np.ndarray) -> np.ndarray:
    """What each size must be a multiple of for the mesh to hold the special points: 2, or 6 for a hexagonal K.

    The zone of a large cell is too small for that to pay, so a size of 1 or 2 stays.
    """
    sixths = np.rint(6 * special_points(rotations(structure), 6)).astype(int)
    return np.where(np.greater(sizes, 2), np.where((sixths % 3).any(axis=0), 6, 2), sizes)


def mesh_with_spacing(structure: Structure, spacing: float, step: np.ndarray | int = 1) -> list[int]:
    """The smallest mesh within the spacing that is a multiple of `step` and, if it can, has the crystal's symmetry."""

    def divisions(vectors: np.ndarray) -> np.ndarray:
        return np.ceil((np.linalg.norm(vectors, axis=1) / spacing).round(5)).clip(1).astype(int)

    reciprocal = 2 * np.pi * np.linalg.inv(structure.cell_angstrom).T
    least = divisions(reciprocal)
    meshes = [least, *(np.where(pair, least[pair].max(), least) for pair in ~np.eye(3, dtype=bool))]
    # An n x n x n mesh is the same set of points in every cell of a lattice, so a skewed cell needs no more.
    meshes.append(np.full(3, divisions(short_cell(reciprocal)).max()))
    vacuum = vacuum_axes(structure)
    meshes = [np.where(vacuum, 1, mesh) for mesh in meshes]
    meshes = sorted((-(-mesh // step) * step for mesh in meshes), key=lambda mesh: mesh.prod(dtype=float))
    if not np.ptp(meshes[0]):
        return meshes[0].tolist()
    turns = rotations(structure)
    return next((mesh for mesh in meshes if keeps_symmetry(mesh, turns)), meshes[0]).tolist()
