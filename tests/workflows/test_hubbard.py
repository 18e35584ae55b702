"""The cycles of a self-consistent U through AiiDA, with a relaxation in each."""

import json

import pytest
from aiida.plugins import WorkflowFactory

from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.runner import run as run_bare
from aiida_dfpt_krylov.reports import find_runs, render
from aiida_dfpt_krylov.workflows import results_of
from tests.job.test_hubbard_task import chain
from tests.pseudos.upf_writer import write_upf
from tests.workflows.cases import calculations, run

pytestmark = pytest.mark.usefixtures("profile")


@pytest.mark.slow
def test_the_cycles_give_the_engines_u_and_end_in_the_last_relaxed_structure(tmp_path):
    hydrogen = write_upf(tmp_path / "H.upf", "H", "GTH-PADE", orbitals=[(0, 1, 1.1)])
    job = chain(hydrogen, [[0, 0, 0], [0.25, 0, 0]], 4.0, kpoints=(1, 1, 1), self_consistent=True, tolerance_ev=2.0)
    job |= {"relax": {"cell": False}}
    bare = run_bare(make_job(job), tmp_path / "bare").results
    overrides = {key: value for key, value in job.items() if key != "structure"}
    builder = WorkflowFactory("dfpt_krylov.hubbard").get_builder_from_protocol(make_job(job).structure, None, overrides)
    node = run(builder)
    assert node.is_finished_ok, node.exit_message
    results = results_of(node)
    assert results["hubbard_cycles"] == bare["hubbard_cycles"]
    assert results["hubbard_u_ev"] == pytest.approx(bare["hubbard_u_ev"], abs=1e-4)
    last = max(calculations(node, "scf"), key=lambda one: one.pk)
    assert last.inputs.parameters["model"]["hubbard_u_ev"] == results["hubbard_u_setting"]
    assert node.outputs.output_structure.uuid == last.inputs.structure.uuid

    runs = find_runs(task="hubbard")
    assert json.loads(render(runs, "json"))[-1]["hubbard_u_mean_ev"] == results["hubbard_u_mean_ev"]
    assert all(f"{results['hubbard_u_mean_ev']:.3f}"[:4] in render(runs, format) for format in ("table", "csv", "html"))
