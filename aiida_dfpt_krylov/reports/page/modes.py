"""A run's crystal and its vibrational modes, for the picture on the page.

The modes of the menus come from the stored force constants, at the q that fit the run's mesh, as those are exact.
"""

from base64 import b64encode
from collections.abc import Mapping
from math import prod
from typing import Any, NamedTuple

import numpy as np

from aiida_dfpt_krylov.analysis.phonons.force_constants import dynamical_matrices, to_thz
from aiida_dfpt_krylov.analysis.phonons.motions import packed_motions
from aiida_dfpt_krylov.analysis.phonons.symmetry import mesh_points
from aiida_dfpt_krylov.engine.units import ANGSTROM_PER_BOHR
from aiida_dfpt_krylov.job.tasks.phonons import BANDS
from aiida_dfpt_krylov.reports.runs import Run

MODE_ARRAYS = ("force_constants_ha_bohr2", "force_constants")
BAND_MOTIONS = "band_displacements"
_MOST_QPOINTS = 12
_SAME_SPECTRUM_THZ = 2e-3


class Wavevector(NamedTuple):
    q: list[float]
    label: str = ""
    along: str = ""
    """For the limit of small q in a polar crystal, the Cartesian axis along which it is taken."""


def crystal_of(run: Run) -> dict[str, Any]:
    """The final cell, with its atoms in the order of ASE's `repeat`, which is also that of the results."""
    assert run.structure is not None
    cell = np.array(run.structure.attributes["cell"])
    sites = np.array([site["position"] for site in run.structure.attributes["sites"]])
    positions = (mesh_points(run.supercell) @ cell)[:, None] + sites
    return {
        "cell": (cell * np.array(run.supercell)[:, None]).round(5).tolist(),
        "positions": positions.reshape(-1, 3).round(5).tolist(),
        "symbols": run.symbols,
    }


def vibrations(run: Run, arrays: Mapping[str, np.ndarray]) -> list[dict[str, Any]]:
    """For each of a few q the frequencies in THz and the atoms' displacements, as `packed_motions` gives them."""
    points, constants = _force_constants(run, arrays)
    if not points:
        return []
    masses = _masses_amu(run)
    squares, vectors = np.linalg.eigh(dynamical_matrices(constants, masses))
    frequencies, packed = to_thz(squares), packed_motions(vectors, masses)

    # A q that symmetry relates to an earlier one has the same spectrum, and is left out.
    alike = np.abs(frequencies[:, None] - frequencies).max(axis=2) < _SAME_SPECTRUM_THZ
    distinct = np.flatnonzero(~np.tril(alike, -1).any(axis=1)).tolist()
    softest = min(distinct, key=lambda index: frequencies[index, 0])
    return [
        points[index]._asdict()
        | {
            "frequencies": frequencies[index].round(6).tolist(),
            "displacements": b64encode(packed[index].tobytes()).decode(),
        }
        for index in sorted({*distinct[:_MOST_QPOINTS], softest})
    ]


def band_motions(arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """What the page needs to show a mode that is picked on the bands."""
    return {
        "figure": BANDS.name,
        "frequencies": BANDS.curves[0].array,
        "qpoints": arrays["band_qpoints"].round(4).tolist(),
        "displacements": b64encode(arrays[BAND_MOTIONS].tobytes()).decode(),
    }


def _force_constants(run: Run, arrays: Mapping[str, np.ndarray]) -> tuple[list[Wavevector], np.ndarray]:
    """C[q, a, i, b, j], the sum over R of Phi(a 0, b R) exp(i q.R), in Ha/bohr^2."""
    n_atoms, computed = len(run.symbols), run.results.get("qpoints") or [run.results.get("qpoint")]
    real_space = arrays.get("force_constants_ha_bohr2")
    if real_space is not None and len(real_space) == n_atoms:
        points, cells = _points_on_mesh(run, arrays, real_space.shape[1] // n_atoms)
        phases = np.exp(2j * np.pi * np.array([point.q for point in points]) @ cells.T)
        constants = np.einsum("qr,arbij->qaibj", phases, real_space.reshape(n_atoms, -1, n_atoms, 3, 3))
        if len(fields := _macroscopic_field_terms(run)):
            points[1:1] = [points[0]._replace(along=axis) for axis in "xyz"]
            constants = np.concatenate([constants[:1], constants[0] + fields, constants[1:]])
        return points, constants
    if computed != [None] and "force_constants" in arrays:
        return [Wavevector(q) for q in computed], arrays["force_constants"].reshape(-1, n_atoms, 3, n_atoms, 3)
    return [], np.zeros(0)


def _points_on_mesh(run: Run, arrays: Mapping[str, np.ndarray], n_cells: int) -> tuple[list[Wavevector], np.ndarray]:
    """Gamma, the special points of the band path that fit the mesh, and the computed q; and the mesh's cells."""
    settings = run.flat_settings()
    mesh = settings.get("phonons_qmesh") or settings.get("phonons_supercell") or [1, 1, 1]
    points = [Wavevector([0, 0, 0], "Γ")]
    if prod(mesh) != n_cells:
        return points, np.zeros((n_cells, 3))  # At Gamma all cells have the same phase, whatever the mesh was.
    if "band_qpoints" in arrays and BANDS.can_be_drawn(arrays):
        labels = BANDS.special_points(arrays)
        points += [Wavevector(arrays["band_qpoints"][index].tolist(), label) for index, label in labels.items()]
    points += [Wavevector(q) for q in run.results.get("qpoints", [])]
    steps = np.array([point.q for point in points]) * mesh
    fits = np.abs(steps - steps.round()).max(axis=1) < 1e-6
    return [point for point, fit in zip(points, fits, strict=True) if fit], mesh_points(mesh)


def _macroscopic_field_terms(run: Run) -> np.ndarray:
    """What the field of an LO mode adds to the force constants as q goes to zero along n = x, y and z.

    It is 4 pi / V (n.Z_a)_i (n.Z_b)_j / (n.epsilon.n): Gonze and Lee, Phys. Rev. B 55, 10355 (1997). In a sheet it
    vanishes with q.
    """
    is_sheet = (run.settings.get("model") or {}).get("two_dimensional")
    if is_sheet or not {"born_charges_corrected", "epsilon_infinity"} <= run.results.keys():
        return np.zeros(0)
    charges, epsilon = np.array(run.results["born_charges_corrected"]), np.diag(run.results["epsilon_infinity"])
    volume = run.results["volume_angstrom3"] / ANGSTROM_PER_BOHR**3
    return np.einsum("ani,bnj,n->naibj", charges, charges, 4 * np.pi / (volume * epsilon))


def _masses_amu(run: Run) -> list[float]:
    assert run.structure is not None
    masses = {kind["name"]: kind["mass"] for kind in run.structure.attributes["kinds"]}
    return [masses[site["kind_name"]] for site in run.structure.attributes["sites"]] * prod(run.supercell)
