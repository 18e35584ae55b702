"""Vacuum is noticed in any input."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, graphene, molecule, nanotube
from pymatgen.core import Lattice
from pymatgen.core import Structure as PymatgenStructure

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.resolve import resolve
from aiida_dfpt_krylov.job.planning.runner import run
from aiida_dfpt_krylov.structures import as_structure
from aiida_dfpt_krylov.structures.vacuum import contacts, weakly_bound_units


def periodic(atoms, **changes):
    return Atoms(atoms, pbc=True, **changes)


def sheet():
    return graphene("BN", 2.5, vacuum=6)


def bilayer():
    second = sheet()
    second.translate([0, 0, 3.3])
    return periodic(sheet() + second)


SHAPES = {
    "caesium": (bulk("Cs"), 3, None),
    "argon": (bulk("Ar"), 3, "molecules"),
    "layers": (periodic(graphene(vacuum=1.7)), 3, "layers"),
    "slab": (periodic(sheet()), 2, None),
    "bilayer": (bilayer(), 2, "layers"),
    "wire": (periodic(nanotube(3, 3, vacuum=4)), 1, None),
    "water": (periodic(molecule("H2O"), cell=[7, 7, 7]), 0, None),
}


def settings_for(structure, **keys):
    return resolve(make_job({"task": "phonons", "structure": structure, "model": {"pseudos": "GTH"}} | keys))


@pytest.mark.parametrize("name", SHAPES)
def test_the_dimensionality_is_the_same_in_any_cell(name):
    atoms, dimensionality, units = SHAPES[name]
    rng = np.random.default_rng(len(name))
    for _ in range(3):
        other = atoms.repeat(rng.integers(1, 3, 3))
        other.set_cell((np.eye(3) + np.triu(rng.integers(-3, 4, (3, 3)), 1))[rng.permutation(3)] @ other.cell)
        other.positions += rng.normal(size=3) + rng.integers(-2, 3, (len(other), 3)) @ other.cell
        structure = as_structure(other)
        assert (contacts(structure).dimensionality, weakly_bound_units(structure)) == (dimensionality, units)


@pytest.mark.parametrize(
    ("name", "sampled", "warning"),
    [("slab", [1, 1, 0], "stack of slabs"), ("wire", [0, 0, 1], "isolated wire"), ("water", [0, 0, 0], "rotations")],
)
def test_no_protocol_samples_along_vacuum(name, sampled, warning):
    settings = settings_for(SHAPES[name][0], protocol="stringent")
    assert [size > 1 for size in settings.basis.kpoints] == [size > 1 for size in settings.phonons.qmesh] == sampled
    assert sum(warning in text for text in settings.warnings) == 1


@pytest.mark.parametrize("source", ["ase", "pymatgen", "extxyz", "inline", "other axes", "supercell", "key"])
def test_a_structure_that_is_periodic_in_two_directions_is_a_sheet(source, tmp_path):
    atoms = sheet()
    atoms.write(tmp_path / "a.extxyz")
    sources = {
        "ase": atoms,
        "pymatgen": PymatgenStructure(Lattice(atoms.cell, pbc=atoms.pbc), atoms.numbers, atoms.get_scaled_positions()),
        "extxyz": tmp_path / "a.extxyz",
        "inline": as_structure(atoms).plain(),
        "other axes": Atoms(atoms, cell=atoms.cell[[2, 0, 1]], pbc=[False, True, True]),
        "supercell": atoms.repeat((2, 3, 1)),
        "key": periodic(atoms.repeat((2, 3, 1))),
    }
    settings = settings_for(sources[source], model={"two_dimensional": True} if source == "key" else {})
    assert settings.model.two_dimensional and settings.structure.formula == "BN"
    assert settings.structure.cell_angstrom[2] == pytest.approx(atoms.cell[2])
    assert settings.basis.kpoints[2] == settings.phonons.qmesh[2] == 1
    assert not any("stack" in text for text in settings.warnings)


def test_an_uneven_q_mesh_is_warned_of_before_the_run_unless_the_crystal_is_as_uneven():
    assert any("Use [2, 2, 2]" in text for text in settings_for(bulk("Si"), phonons={"qmesh": [2, 1, 1]}).warnings)
    assert not any("symmetry" in text for text in settings_for(sheet(), phonons={"qmesh": [3, 3, 1]}).warnings)


def test_a_sheet_is_never_a_stack_in_silence():
    stack = settings_for(sheet(), model={"two_dimensional": False})
    assert not stack.model.two_dimensional and any("stack of slabs" in text for text in stack.warnings)
    turned = Atoms(sheet(), cell=sheet().cell[[0, 2, 1]], pbc=[True, False, True])
    with pytest.raises(InputError, match="put the vacuum along the third"):
        settings_for(turned, basis={"kpoints": [4, 1, 4]})


def test_a_molecule_relaxes_in_a_fixed_box_and_its_rotations_are_named(tmp_path):
    job = {
        "task": "dielectric",
        "structure": periodic(molecule("H2"), cell=[4.6, 4.6, 5.2]),
        "relax": True,
        "protocol": "fast",
        "model": {"functional": "lda", "pseudos": "GTH"},
        "basis": {"ecut_ha": 8},
    }
    results = run(make_job(job), tmp_path).results
    assert np.array(results["relaxed_structure"]["cell_angstrom"]) == pytest.approx(np.diag([4.6, 4.6, 5.2]))
    assert results["gamma_frequencies_thz"][:5] == [0] * 5 and results["gamma_frequencies_thz"][5] > 80
    warnings = " ".join(results["warnings"])
    assert "rotations of the molecule" in warnings and "relax" not in warnings.lower()


def test_large_ions_are_no_molecules_but_noble_gas_atoms_are():
    assert weakly_bound_units(as_structure(bulk("TlI", "cesiumchloride", a=4.26))) is None
    assert weakly_bound_units(as_structure(bulk("Ar", "fcc", a=5.26))) == "molecules"
