"""The fewest responses from which symmetry gives all force constants."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from aiida_dfpt_krylov.engine.basis.centred_mesh import CentredMesh
from aiida_dfpt_krylov.engine.errors import InputError

from .symmetry import Centrings, Moments, StructureLike, flat_index, mesh_group, mesh_points, operations, parsed

WELL_PROBED = 0.05
"""An axis counts as probed once the displacements' mean squared component along it is this large. A smaller one
would amplify the errors of the forces.
"""


def irreducible_qpoints(
    structure: StructureLike, moments: Moments, qmesh: Sequence[int], symmetry: bool = True, centrings: Centrings = ()
) -> list[list[float]]:
    """One q of each star of the Gamma-centred mesh, Gamma first. Time reversal always pairs q with -q.

    With `centrings`, only those that the supercell with these further lattice points holds.
    """
    qpoints = mesh_points(qmesh) / qmesh
    rotations = np.unique(mesh_group(parsed(structure), moments, qmesh, symmetry)[0], axis=0)
    images = (qpoints @ np.vstack([rotations, -rotations]) * qmesh).reshape(-1, 3)
    chosen = qpoints[np.unique(flat_index(images, qmesh).reshape(-1, len(qpoints)).min(axis=0))]
    held = CentredMesh(tuple(qmesh), centrings=tuple(map(tuple, centrings))).holds
    if (held(qpoints @ rotations) != held(qpoints)).any():
        raise InputError(
            f"The centrings {list(map(list, centrings))} break the crystal's symmetry; give others, or none."
        )
    return (chosen - (chosen > 0.5))[held(chosen)].tolist()


def irreducible_displacements(
    structure: StructureLike, moments: Moments, supercell: Sequence[int], symmetry: bool = True
) -> list[dict[str, Any]]:
    """Unit displacements, in bohr, of atoms in the supercell's first cell."""
    crystal = parsed(structure)
    group = operations(crystal, moments, supercell, symmetry)
    lattice_directions = np.array(list(product((0, 1, -1), repeat=3))[1:]) @ crystal.cell_bohr
    return [
        {"atom": atom, "vector": direction.tolist()}
        for atom in np.unique(np.min([op.images for op in group], axis=0)).tolist()
        for direction in _directions(
            np.array([op.cartesian for op in group if op.images[atom] == atom]), lattice_directions
        )
    ]


def _directions(site_symmetry: np.ndarray, preferred: np.ndarray) -> list[np.ndarray]:
    """The fewest directions whose symmetry images span space. Those that keep more symmetry cost less, and win."""
    preferred = preferred / np.linalg.norm(preferred, axis=1, keepdims=True)
    chosen, probed = [], np.zeros((3, 3))
    while np.linalg.eigvalsh(probed)[0] < WELL_PROBED:
        # In a skewed cell no lattice direction may add enough, so the least probed axes are candidates too.
        candidates = np.vstack([preferred, np.linalg.eigh(probed)[1].T])
        images = np.einsum("sij,cj->csi", site_symmetry, candidates)
        trials = probed + np.einsum("csi,csj->cij", images, images) / len(site_symmetry)
        spectra = np.linalg.eigvalsh(trials)
        ranks = (spectra >= WELL_PROBED).sum(axis=1)
        kept = (np.linalg.norm(images - candidates[:, None], axis=2) < 1e-4).sum(axis=1)
        weakest = np.where(spectra >= WELL_PROBED, spectra, np.inf).min(axis=1).round(3)
        best = np.lexsort((-weakest, -kept, -ranks))[0]
        chosen.append(candidates[best])
        probed = trials[best]
    return chosen
