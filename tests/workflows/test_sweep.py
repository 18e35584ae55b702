import json
import os
import subprocess
from itertools import product
from math import log10

import numpy as np
import pytest
from aiida.engine import submit

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.workflows import ScfWorkChain, SweepWorkChain, results_of
from aiida_dfpt_krylov.workflows.sweep import check_force_threshold
from tests.workflows.cases import aluminium, calculations, run, silicon, tiny

pytestmark = pytest.mark.usefixtures("profile")

AXES = {
    "supercell": [[2, 1, 1], [1, 1, 1]],
    "displacement_bohr": [{"atom": 0, "vector": [1, 0, 0]}, {"seed": 1}],
    "strategy": ["auto", "D10"],
}
NUMBERS = ("energy_ha", "delta_rho_norm", "hamiltonian_applications", "true_residual", "relative_efficiency")


def sweep_builder(structure, sweep, **sections):
    return SweepWorkChain.get_builder_from_protocol(structure, "fast", tiny(sweep=sweep, **sections))


def command(*arguments, **environment):
    done = subprocess.run(arguments, capture_output=True, text=True, env=os.environ | environment)
    assert done.returncode == 0, done.stderr
    return done.stdout


def reported(**environment):
    return {
        run["uuid"]: run for run in json.loads(command("aiida-dfpt-krylov", "report", "--format=json", **environment))
    }


@pytest.mark.slow
def test_two_supercells_by_two_displacements_by_two_strategies(daemon, wait_for, tmp_path):
    builder = sweep_builder(silicon(), AXES, basis={"kpoints": [2, 1, 1]}, response={"tolerance": 1e-5})
    sweep = wait_for(submit(builder), timeout=400)
    assert sweep.is_finished_ok, sweep.exit_message
    runs = results_of(sweep)["runs"]
    assert [[run[axis] for axis in AXES] for run in runs] == [list(values) for values in product(*AXES.values())]

    small, large = sorted(calculations(sweep, "scf"), key=lambda node: node.pk)
    solves = calculations(sweep, "dyson")
    assert sorted(solve.inputs.parent_folder.creator.pk for solve in solves) == [small.pk] * 4 + [large.pk] * 4
    assert large.inputs.start_folder == small.outputs.remote_folder
    for solve in solves:
        if solve.inputs.parent_folder.creator == large:
            twin = solve.inputs.start_folder.creator.inputs.parameters
            assert (twin["supercell"], twin["response"]) == ([1, 1, 1], solve.inputs.parameters["response"])
    assert runs[0]["energy_ha"] == pytest.approx(2 * runs[4]["energy_ha"], abs=1e-4)

    for auto, reference in zip(runs[::2], runs[1::2], strict=True):
        assert auto["delta_rho_norm"] == pytest.approx(reference["delta_rho_norm"], rel=1e-3)
        gains = [
            log10(run["initial_residual"] / run["true_residual"])
            / (run["hamiltonian_applications"] - run["hamiltonian_applications_rhs"])
            for run in (auto, reference)
        ]
        assert auto["relative_efficiency"] == pytest.approx(gains[0] / gains[1])
    change = np.subtract(runs[0]["delta_forces_ha_bohr"][0], runs[4]["delta_forces_ha_bohr"][0])
    assert runs[0]["force_response_change_ha_bohr"] == pytest.approx(np.abs(change).max())
    assert "force_response_change_ha_bohr" not in runs[2]  # seeded displacements differ between supercells

    elsewhere = {"AIIDA_PATH": str(tmp_path / ".aiida")}
    command("verdi", "archive", "create", "--nodes", str(sweep.pk), "--", str(tmp_path / "sweep.aiida"))
    command("verdi", "presto", "--no-broker", **elsewhere)
    command("verdi", "archive", "import", str(tmp_path / "sweep.aiida"), **elsewhere)
    here, imported = reported(), reported(**elsewhere)
    assert len(imported) == 8
    for run_, report in product(runs, (here, imported)):
        assert [report[run_["uuid"]][key] for key in NUMBERS] == pytest.approx(
            [run_[key] for key in NUMBERS], rel=1e-12
        )


def test_a_threshold_that_is_not_reached_is_a_failure():
    builder = sweep_builder(aluminium(), {"supercell": [[1, 1, 1], [2, 1, 1]]}, response={"tolerance": 1e-3})
    builder.force_threshold_ha_bohr = 1e-6
    builder.start_from_smaller = False
    sweep = run(builder)
    results = results_of(sweep)
    assert sweep.exit_status == SweepWorkChain.exit_codes.ERROR_NOT_CONVERGED_IN_SIZE.status
    assert [run["converged"] for run in results["runs"]] == [True, True]
    assert not results["converged"] and not results["converged_in_size"]
    assert not any("start_folder" in node.inputs for kind in ("scf", "dyson") for node in calculations(sweep, kind))


def test_a_failed_ground_state_is_the_cause_of_all_its_runs():
    metal = aluminium().repeat((2, 1, 1))
    sweep = run(
        sweep_builder(metal, {"strategy": ["auto", "bal"]}, model={"smearing": "none"}, basis={"kpoints": [2, 4, 4]})
    )
    runs = results_of(sweep)["runs"]
    assert sweep.exit_status == SweepWorkChain.exit_codes.ERROR_RUNS_FAILED.status
    assert [(run["strategy"], run["converged"]) for run in runs] == [("auto", False), ("bal", False)]
    assert all("smearing" in run["error"] for run in runs)
    assert not calculations(sweep, "dyson")


def test_cleaning_deletes_the_orbitals_of_converged_runs_whether_reused_or_beside_a_failure():
    def launch(tolerances, clean):
        limits = {"scf": {"tolerance": 1e-9}, "response": {"max_iterations": 3}}
        builder = sweep_builder(aluminium(4.07), {"tolerance": tolerances}, **limits)
        builder.reuse, builder.clean_workdir = True, clean
        return run(builder)

    def kept(sweep, kind):
        return [os.path.isdir(node.outputs.remote_folder.get_remote_path()) for node in calculations(sweep, kind)]

    first = launch([0.5], clean=False)
    assert kept(first, "scf") == kept(first, "dyson") == [True]
    second = launch([0.5, 0.4, 1e-9], clean=True)
    assert [run["converged"] for run in results_of(second)["runs"]] == [True, True, False]
    assert kept(first, "scf") == kept(first, "dyson") == [False]
    assert kept(second, "dyson") == [not node.is_finished_ok for node in calculations(second, "dyson")]


def test_one_bad_combination_is_refused_before_any_is_run():
    sweep = {"supercell": [[2, 1, 1], [1, 1, 1]], "displacement_bohr": [{"atom": 1, "vector": [1, 0, 0]}]}
    with pytest.raises(InputError, match=r"supercell \[1, 1, 1\].*no atom 1"):
        sweep_builder(aluminium(), sweep)


def test_a_single_run_refuses_a_sweep():
    with pytest.raises(InputError, match="sweep"):
        ScfWorkChain.get_builder_from_protocol(aluminium(), overrides={"sweep": {"supercell": [[1, 1, 1]]}})


@pytest.mark.parametrize(
    ("keys", "threshold", "message"),
    [
        ({}, 0.0, "positive"),
        ({"sweep": {"supercell": [[2, 1, 1], [2, 1, 1]]}}, 1e-3, "at least two"),
        ({"response": {"local_only": True}}, 1e-3, "without local_only"),
        ({"response": {"displacement_bohr": {"seed": 1}}}, 1e-3, "move one atom"),
    ],
)
def test_a_threshold_needs_force_responses_that_can_be_compared(keys, threshold, message):
    job = make_job({"task": "dyson", "structure": aluminium(), "sweep": {"supercell": AXES["supercell"]}} | keys)
    with pytest.raises(InputError, match=message):
        check_force_threshold(job, threshold)


def test_each_swept_basis_gets_its_own_ground_state_and_starts_from_the_one_before():
    axes = {"ecut_ha": [4, 5], "k_spacing_per_angstrom": [1.1]}
    node = run(SweepWorkChain.get_builder_from_protocol(silicon(), "fast", tiny(task="scf", sweep=axes)))
    assert node.is_finished_ok, node.exit_message
    coarse, fine = results_of(node)["runs"]
    assert (coarse["ecut_ha"], fine["ecut_ha"], fine["started_from"]) == (4, 5, "earlier_step")
    assert fine["energy_ha"] < coarse["energy_ha"] - 1e-3 and len(calculations(node, "scf")) == 2
