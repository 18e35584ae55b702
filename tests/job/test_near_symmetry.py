"""`symmetry_tolerance_angstrom`: noise goes, and what is meant stays."""

from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, graphene, mx2
from ase.constraints import FixAtoms
from ase.spacegroup import crystal

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.resolve import resolve
from aiida_dfpt_krylov.job.planning.runner import run
from aiida_dfpt_krylov.structures import as_structure, to_atoms
from aiida_dfpt_krylov.structures.symmetry import rotations, space_group_results
from tests.job.samples import FCC

SHARED = Path(__file__).parents[3] / "shared" / "crystals"
PLACES = [[0, 0, 0], [0.5, 0.5, 0.5], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]]
PEROVSKITE = Atoms("SrTiO3", scaled_positions=PLACES, cell=[3.9] * 3, pbc=True)
CRYSTALS = {
    "perovskite": PEROVSKITE,
    "long perovskite": PEROVSKITE.repeat((1, 1, 2)),
    "conventional fluorite": bulk("CaF2", "fluorite", a=5.46, cubic=True),
    "wurtzite": bulk("GaN", "wurtzite", a=3.19, c=5.19, u=0.377),
    "rutile": crystal(
        ["Ti", "O"], [(0, 0, 0), (0.305, 0.305, 0)], spacegroup=136, cellpar=[4.6, 4.6, 2.96, 90, 90, 90]
    ),
    "sheet": mx2(vacuum=7),
}


def noisy(atoms, seed=0, size=1e-3):
    atoms, rng = atoms.copy(), np.random.default_rng(seed)
    atoms.set_cell(atoms.cell + rng.normal(0, size, (3, 3)), scale_atoms=True)
    atoms.positions += rng.normal(0, size, atoms.positions.shape)
    return atoms


def settled(atoms, **keys):
    return resolve(make_job({"task": "phonons", "relax": True, "structure": atoms} | keys))


def group(settings):
    return space_group_results(settings.structure)["space_group"]


def codes(settings):
    return {notice["code"]: notice["text"] for notice in settings.notices}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", CRYSTALS)
def test_noise_leaves_the_clean_crystals_group_and_meshes(name, seed):
    clean, found = settled(CRYSTALS[name]), settled(noisy(CRYSTALS[name], seed))
    assert group(found) == group(clean) and len(rotations(found.structure)) == len(rotations(clean.structure))
    assert found.structure.formula == clean.structure.formula
    assert sorted(found.basis.kpoints) == sorted(clean.basis.kpoints)
    assert 5e-4 < found.symmetry_shift_angstrom <= 0.01 and group(found) in codes(found)["symmetrized"]
    assert not clean.symmetry_shift_angstrom and "symmetrized" not in codes(clean)


@pytest.mark.skipif(not SHARED.is_dir(), reason="needs the shared crystals")
def test_noise_leaves_the_groups_of_real_crystals():
    for seed, path in enumerate(sorted(SHARED.glob("*.cif"))):
        keys = {"task": "relax", "basis": {"ecut_ha": 20}}
        clean, found = settled(path, **keys), settled(noisy(to_atoms(as_structure(path)), seed), **keys)
        assert (group(found), found.structure.formula) == (group(clean), clean.structure.formula), path.name


def test_a_real_distortion_is_kept():
    polar, stretched = PEROVSKITE.copy(), PEROVSKITE.copy()
    polar.positions[1, 2] += 0.03
    stretched.set_cell([3.9, 3.9, 3.93], scale_atoms=True)
    assert (group(settled(noisy(polar))), group(settled(noisy(stretched)))) == ("P4mm", "P4/mmm")
    assert group(settled(noisy(polar), symmetry_tolerance_angstrom=0.05)) == "Pm-3m"


@pytest.mark.parametrize(
    ("keys", "is_told"),
    [
        ({"relax": False}, True),
        ({"basis": {"ecut_ha": 20, "kpoints": [2, 2, 2]}}, True),
        ({"symmetry_tolerance_angstrom": 0}, False),
        ({"basis": {"symmetry": False}}, False),
    ],
)
def test_otherwise_the_structure_stays_as_given(keys, is_told):
    atoms = noisy(PEROVSKITE)
    found = settled(atoms, **keys)
    assert found.structure.is_same_crystal(as_structure(atoms))
    text = codes(found).get("near_symmetry", "")
    assert ("of Pm-3m" in text and "48 times cheaper" in text) == is_told


def test_atoms_that_differ_stay_apart():
    iron = noisy(bulk("Fe", a=2.87, cubic=True))
    isotopes, fixed = iron.copy(), iron.copy()
    isotopes.set_masses([54, 57])
    fixed.set_constraint(FixAtoms([1]))
    assert len(settled(iron).structure.symbols) == 1
    models = [{"magnetic_moments": [2, -2]}, {"hubbard_u_ev": {"Fe": [3, 4]}}]
    for found in (settled(isotopes), settled(fixed), *(settled(iron, model=model) for model in models)):
        assert len(found.structure.symbols) == 2 and len(rotations(found.structure)) == 48
    np.testing.assert_allclose(settled(fixed).structure.scaled_positions[1], fixed.get_scaled_positions(wrap=False)[1])


def test_sites_with_their_own_u_are_not_made_alike():
    atoms = PEROVSKITE.copy()
    atoms.set_cell([3.9, 3.9, 3.905], scale_atoms=True)
    assert group(settled(noisy(atoms), model={"hubbard_u_ev": {"O": [1, 1, 2]}})) == "P4/mmm"


def test_a_small_displacement_of_fixed_atoms_is_meant():
    atoms = PEROVSKITE.copy()
    atoms.positions[1, 2] += 0.004
    atoms.set_constraint(FixAtoms([0, 1]))
    assert group(settled(atoms)) == "P4mm"


def test_a_noisy_slanted_sheet_is_put_upright():
    sheet = graphene(vacuum=6)
    sheet.cell[2, 0] += 1.3
    assert group(settled(noisy(sheet))) == "P6/mmm"


def test_a_tolerance_that_would_merge_real_sites_is_refused():
    with pytest.raises(InputError, match="symmetry_tolerance_angstrom"):
        settled(PEROVSKITE, symmetry_tolerance_angstrom=1)


def test_a_relaxation_goes_on_in_the_group_that_it_ends_in(tmp_path):
    stretched = {"cell_angstrom": 5.45 * FCC * [1, 1, 1.03], "symbols": ["Al", "P"]}
    job = {"task": "relax", "structure": stretched | {"scaled_positions": [[0, 0, 0], [0.25] * 3]}}
    job |= {"model": {"functional": "lda"}, "basis": {"ecut_ha": 8, "kpoints": [3, 3, 3]}}
    gained = run(make_job(job), tmp_path).results
    assert gained["space_group"] == "F-43m" and "symmetry_gained" in [notice["code"] for notice in gained["notices"]]
    assert np.abs(gained["stress_gpa"]).max() < 0.01
    kept = run(make_job(job | {"symmetry_tolerance_angstrom": 0}), tmp_path).results
    assert kept["relaxation_steps"] < gained["relaxation_steps"]
    assert kept["volume_angstrom3"] == pytest.approx(gained["volume_angstrom3"], rel=1e-3)
