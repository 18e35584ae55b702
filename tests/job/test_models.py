"""The job keys of dispersion, the Coulomb cutoff and the Hubbard U: refusals, advice, checkpoints and teams."""

import numpy as np
import pytest
from ase.build import bulk, graphene, molecule, mx2

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.execution.outcome import Status
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.plan import checked_plan
from aiida_dfpt_krylov.job.planning.resolve import resolve
from aiida_dfpt_krylov.job.steps import run_step
from tests.engine.test_steps import one_step_at_a_time, requests, with_resources
from tests.pseudos.upf_writer import write_upf


def inline(atoms):
    positions = atoms.get_scaled_positions().tolist()
    return {"cell_angstrom": atoms.cell.tolist(), "symbols": list(atoms.symbols), "scaled_positions": positions}


def stacked(atoms, height):
    atoms.cell[2] = [0, 0, height]
    return atoms


def boxed(name, size):
    atoms = molecule(name)
    atoms.cell = [size] * 3
    return atoms


def job(atoms, model, **more):
    basis = {"ecut_ha": 4, "kpoints": [2, 1, 1]}
    return {"task": "scf", "structure": inline(atoms), "model": model, "basis": basis} | more


SHEET = {"two_dimensional": True}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (job(bulk("Si"), {"dispersion": "d3bj", "functional": "lda"}), "no parameters for the functional lda"),
        (job(bulk("Si"), {"dispersion": "d2"}), "d3bj"),
        (job(bulk("Si"), {"hubbard_u_ev": {"Si": 3}}), "GTH-PBE-q4 has no atomic orbitals"),
        (job(bulk("Si"), {"hubbard_u_ev": {"Si": -3}}), "hubbard_u_ev"),
        (job(stacked(mx2(), 14.0), SHEET), "at least 14.4 angstrom"),
        (job(stacked(graphene(), 10.0), SHEET, supercell=[1, 1, 2]), "cannot repeat the sheet"),
        (job(stacked(graphene(), 10.0), SHEET, task="phonons", phonons={"qpoints": [[0, 0, 0.5]]}), "in the plane"),
    ],
)
def test_what_cannot_be_right_is_refused_before_any_work(given, message):
    with pytest.raises(InputError, match=message):
        checked_plan(resolve(make_job(given)))


@pytest.mark.parametrize(
    ("atoms", "units"),
    [
        (stacked(graphene(), 3.35), "layers"),
        (stacked(mx2(), 6.15), "layers"),
        (boxed("CO2", 4.2), "molecules"),
        (bulk("Ar"), "molecules"),
        (stacked(graphene(), 12.0), None),
        (boxed("H2O", 10.0), None),
        (bulk("NaCl", "rocksalt", 5.64), None),
        *((bulk(element), None) for element in ("Si", "Al", "Li", "Be", "Zn", "K", "Pb")),
    ],
    ids=lambda value: str(getattr(value, "symbols", value)),
)
def test_dispersion_is_suggested_for_layers_and_molecules(atoms, units):
    def advice(model):
        return [warning for warning in resolve(make_job(job(atoms, model))).warnings if "dispersion" in warning]

    assert [f"consists of {units}" in warning for warning in advice({})] == [True] * bool(units)
    assert advice({"dispersion": "d3bj"}) == advice({"dispersion": "none"}) == []


@pytest.fixture(scope="module")
def with_u(tmp_path_factory):
    path = write_upf(tmp_path_factory.mktemp("upf") / "P.upf", "P", "GTH-PBE", orbitals=[(1, 3, 1.4)])
    model = {"pseudos": {"P": path}, "hubbard_u_ev": {"P": 4.0, "Ni": 5.0}, "smearing": "none"}
    response = {"displacement_bohr": {"atom": 1, "vector": [1, 1, 1]}, "tolerance": 1e-6, "audit": True}
    return job(bulk("AlP", "zincblende", 5.46), model, task="dyson", response=response)


def test_occupation_matrices_survive_checkpoints_and_teams(with_u, tmp_path):
    request = requests(with_u, tmp_path)
    whole, cut = (
        run_step(with_resources(request, cores=2), tmp_path / "whole"),
        one_step_at_a_time(request, tmp_path / "cut"),
    )
    assert cut.results["iterations"] <= whole.results["iterations"] + 2
    np.testing.assert_allclose(cut.results["delta_forces_ha_bohr"], whole.results["delta_forces_ha_bohr"], atol=1e-7)
    scf = request.model_copy(update={"kind": "scf", "response": None, "ground_state_folder": None})
    again, shared = (
        one_step_at_a_time(scf, tmp_path / "again"),
        run_step(with_resources(scf, cores=2), tmp_path / "two"),
    )
    assert again.results["iterations"] <= shared.results["iterations"] + 2
    for outcome in (again, shared):
        assert outcome.results["energy_ha"] == pytest.approx(whole.results["energy_ha"], abs=1e-10)

    other = request.model_copy(update={"model": request.model.model_copy(update={"hubbard_u_ev": {"P": 4.5}})})
    assert run_step(other, tmp_path / "other").status == Status.refused


def test_a_supercell_with_u_starts_from_the_input_cell(with_u, tmp_path):
    small, large = (
        run_step(
            checked_plan(resolve(make_job(with_u | {"supercell": [cells, 1, 1]})))[0].request, tmp_path / str(cells)
        )
        for cells in (1, 2)
    )
    assert large.results["energy_ha"] == pytest.approx(2 * small.results["energy_ha"], abs=1e-9)
    np.testing.assert_allclose(
        large.results["hubbard_occupations"], 2 * small.results["hubbard_occupations"], atol=1e-7
    )
    assert large.results["iterations"] <= small.results["iterations"] + 4


def test_a_list_of_u_must_fit_the_atoms(with_u):
    with pytest.raises(InputError, match="2 values for the 1 P atoms"):
        checked_plan(resolve(make_job(with_u | {"model": with_u["model"] | {"hubbard_u_ev": {"P": [1, 2]}}})))
