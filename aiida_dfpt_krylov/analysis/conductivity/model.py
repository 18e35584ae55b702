"""Phono3py's model of a crystal, from phonopy's and from our third-order force constants."""

from pathlib import Path
from typing import Any

import numpy as np

from aiida_dfpt_krylov.analysis.phonons.interpolation import ZERO_FREQUENCY_THZ, supercell_matrix
from aiida_dfpt_krylov.engine.anharmonic.constants import Supercell
from aiida_dfpt_krylov.engine.basis.centred_mesh import CentredMesh
from aiida_dfpt_krylov.engine.units import ANGSTROM_PER_BOHR, EV_PER_HARTREE

PHONO3PY_FILES = ("phono3py_params.yaml", "fc2.hdf5", "fc3.hdf5")


class AnharmonicModel:
    """`harmonic` is a `Phonopy` object. The mesh and the constants refer to `cell_angstrom` and `scaled_positions`,
    which may describe the same crystal by other lattice vectors."""

    def __init__(
        self, harmonic: Any, cell_angstrom: Any, scaled_positions: Any, mesh: CentredMesh, symmetry: bool = True
    ) -> None:
        from phono3py import Phono3py

        unit, self._supercell = harmonic.unitcell, Supercell(mesh)
        self._cell, self._positions = np.array(cell_angstrom), np.array(scaled_positions)
        self._given_vectors = np.rint(self._cell @ np.linalg.inv(unit.cell)).astype(int)
        repeats = supercell_matrix(mesh.sizes, mesh.centrings) @ self._given_vectors
        # Phono3py's search for symmetry overlooks isotopes.
        has_one_mass_each = len(set(zip(unit.symbols, unit.masses, strict=True))) == len(set(unit.symbols))
        self.phono3py: Any = Phono3py(
            unit,
            repeats.T * int(np.sign(np.linalg.det(repeats))),
            primitive_matrix=np.eye(3),
            phonon_supercell_matrix=harmonic.supercell_matrix,
            cutoff_frequency=ZERO_FREQUENCY_THZ,
            is_symmetry=symmetry and has_one_mass_each,
            use_grg=True,
        )
        self.phono3py.fc2, self.phono3py.nac_params = harmonic.force_constants, harmonic.nac_params

    def take(self, constants: np.ndarray) -> None:
        """Third-order ones, as `Supercell` has them. Phono3py orders the atoms its own way, and wraps them."""
        supercell, rows = self.phono3py.supercell, []
        atoms = np.array([supercell.u2u_map[index] for index in supercell.s2u_map])
        cells = supercell.positions @ np.linalg.inv(self._cell) - self._positions[atoms]
        for origin in self.phono3py.primitive.p2s_map:
            places = self._supercell.places(cells - cells[origin])
            rows.append(constants[places[:, None], places, atoms[origin], atoms[:, None], atoms])
        self.phono3py.fc3 = np.array(rows) * EV_PER_HARTREE / ANGSTROM_PER_BOHR**3

    def sample(self, sizes: Any) -> np.ndarray:
        """Prepare the interactions on this mesh of q, and return phono3py's numbers of its irreducible points."""
        from phonopy.phonon.grid import get_ir_grid_points

        vectors = np.array(sizes)[:, None] * self._given_vectors
        diagonal = np.gcd.reduce(vectors, axis=0)
        self.phono3py.mesh_numbers = diagonal if diagonal.prod() == np.prod(sizes) else vectors
        # Without these two, round-off at Gamma and within degenerate modes would show in the lifetimes.
        self.phono3py.init_phph_interaction(exclude_gamma_acoustic=True, average_degenerate_weights=True)
        return np.array(self.phono3py.grid.grg2bzg[get_ir_grid_points(self.phono3py.grid)[0]])

    def in_given_cell(self, qpoints: np.ndarray) -> np.ndarray:
        return qpoints @ self._given_vectors.T

    def write(self, folder: Path) -> list[Path]:
        """The `PHONO3PY_FILES`, which phono3py's command and `phono3py.load` open in that folder."""
        from phono3py.file_IO import write_fc2_to_hdf5, write_fc3_to_hdf5

        model, (parameters, second, third) = self.phono3py, (folder / name for name in PHONO3PY_FILES)
        model.save(parameters)
        write_fc2_to_hdf5(model.fc2, filename=str(second), p2s_map=model.phonon_primitive.p2s_map)
        write_fc3_to_hdf5(model.fc3, filename=str(third), p2s_map=model.primitive.p2s_map)
        return [parameters, second, third]
