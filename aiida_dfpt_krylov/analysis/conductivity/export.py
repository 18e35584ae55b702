"""A finished run as phono3py's model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aiida_dfpt_krylov.analysis.conductivity.model import AnharmonicModel
from aiida_dfpt_krylov.analysis.phonons.export import in_vectors, load_phonopy, right_handed
from aiida_dfpt_krylov.engine.basis.centred_mesh import CentredMesh
from aiida_dfpt_krylov.structures.geometry import short_cell


def stored_model(
    phonopy_yaml: str, cell_angstrom: Any, scaled_positions: Any, results: Mapping[str, Any], constants: np.ndarray
) -> AnharmonicModel:
    """In the given lattice vectors, unless shorter ones exist: phonopy's dipole sum goes wrong in a skewed cell."""
    harmonic = load_phonopy(phonopy_yaml)
    short = right_handed(short_cell(harmonic.unitcell.cell))
    if np.linalg.norm(short) < np.linalg.norm(harmonic.unitcell.cell) - 1e-6:
        harmonic = in_vectors(harmonic, short)
    centrings = tuple(map(tuple, results.get("third_order_centrings", ())))
    mesh = CentredMesh(tuple(results["third_order_supercell"]), centrings=centrings)
    model = AnharmonicModel(harmonic, cell_angstrom, scaled_positions, mesh)
    model.take(constants)
    return model
