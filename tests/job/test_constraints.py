"""Fixed atoms: through every format that can hold them, and in a relaxation."""

import json

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.constraints import FixAtoms, FixBondLength, FixedLine, FixedPlane
from hypothesis import given, settings
from hypothesis import strategies as st
from pymatgen.core import Structure as PymatgenStructure

from aiida_dfpt_krylov.structures import as_structure, to_atoms
from aiida_dfpt_krylov.structures.structure import Structure
from tests.job.samples import SILICON


def random_structure(seed, axes):
    random = np.random.default_rng(seed)
    return Structure.parse(
        {
            "cell_angstrom": 5 * np.eye(3) + random.uniform(-1, 1, (3, 3)).round(3),
            "symbols": ["Fe", "Fe", "O"],
            "scaled_positions": np.outer([0.1, 0.4, 0.7], [1, 1, 1]) + random.uniform(0.01, 0.05, (3, 3)).round(4),
            "masses_amu": [56.935, 56.935, 17.999],
            "magnetic_moments": [random.integers(1, 5), -random.integers(1, 5), 0],
            "fixed": [[True, False, random.random() < 0.5], *(random.random((2, 3)) < 0.5)],
            "fixed_axes": axes,
        }
    )


def write_inline(structure, path):
    path.write_text(json.dumps(structure.plain()))


def write_by_ase(structure, path):
    ase.io.write(path, to_atoms(structure))


def write_by_pymatgen(structure, path):
    columns = {"magmom": structure.magnetic_moments, "masses": structure.masses_amu}
    columns["selective_dynamics"] = (~np.array(structure.fixed)).tolist()
    crystal = structure.cell_angstrom, structure.symbols, structure.scaled_positions
    PymatgenStructure(*crystal, site_properties=columns).to(path)


def write_pw(structure, path):
    """ASE writes the moments as they are, which pw.x takes for Bohr magnetons if one is 1 or more."""
    ase.io.write(path, to_atoms(structure), pseudopotentials={"Fe": "Fe.upf", "O": "O.upf"})


FORMATS = {
    "inline.json": (write_inline, "cartesian", True),
    "ase.traj": (write_by_ase, "lattice", True),
    "ase.json": (write_by_ase, "cartesian", True),
    "ase.extxyz": (write_by_ase, "cartesian", True),
    "ase.pwi": (write_pw, "cartesian", True),
    "ase.vasp": (write_by_ase, "lattice", False),
    "pymatgen.json": (write_by_pymatgen, "lattice", True),
    "POSCAR": (write_by_pymatgen, "lattice", False),
}
"""The writer, the axes of its flags, and whether the format holds moments and masses."""


@pytest.mark.parametrize("name", FORMATS)
@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.integers(0, 2**32))
def test_a_structure_reads_back_the_same(tmp_path_factory, name, seed):
    write, axes, holds_all = FORMATS[name]
    write(structure := random_structure(seed, axes), path := tmp_path_factory.mktemp("formats") / name)
    read = as_structure(path)
    assert read.symbols == structure.symbols
    for key in ("cell_angstrom", "scaled_positions", *(("masses_amu", "magnetic_moments") * holds_all)):
        assert np.allclose(getattr(read, key), getattr(structure, key), atol=1e-7), key
    assert read.free_moves() == pytest.approx(structure.free_moves(), abs=1e-7)


def test_ases_lines_and_planes_are_kept_and_its_other_constraints_named():
    atoms = Atoms("Si3", scaled_positions=np.outer([0, 0.3, 0.6], [1, 1, 1]), cell=[5, 5, 5], pbc=True)
    atoms.constraints = [FixAtoms([0]), FixedLine(1, [0, 0, 2]), FixedPlane(2, [1, 0, 0]), FixBondLength(0, 1)]
    structure = as_structure(atoms)
    assert structure.fixed == [(True, True, True), (True, True, False), (True, False, False)]
    assert "FixBondLength" in structure.notes[0]


@pytest.mark.parametrize(("axes", "free"), [("cartesian", [1, 0, 0]), ("lattice", SILICON["cell_angstrom"][0])])
def test_a_relaxation_moves_only_what_is_free(compute, axes, free):
    start = np.array([[0, 0, 0], [0.25, 0.27, 0.26]])
    fixed = {"scaled_positions": start, "fixed": [[True] * 3, [False, True, True]], "fixed_axes": axes}
    relax = {"cell": False, "force_ha_bohr": 1e-4}
    keys = {"response": None, "scf": {"tolerance": 1e-6}, "model": {"smearing": "gaussian", "temperature_ha": 0.01}}
    results = compute(task="relax", structure=SILICON | fixed, relax=relax, **keys)
    moved = (results["relaxed_structure"]["scaled_positions"] - start) @ SILICON["cell_angstrom"]
    free, force = free / np.linalg.norm(free), np.array(results["forces_ha_bohr"][1])
    assert np.abs(moved[0]).max() < 1e-10 and np.abs(np.cross(moved[1], free)).max() < 1e-10
    assert abs(moved[1] @ free) > 0.02 and abs(force @ free) < 1e-4 < 1e-3 < np.linalg.norm(force)
    assert results["relaxed_structure"]["fixed"][0] == [True] * 3
