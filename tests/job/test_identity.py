"""A step never builds on the ground state of another problem, and never runs as another kind."""

import pytest

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.execution.outcome import Status
from aiida_dfpt_krylov.job.planning.files import make_job, merge
from aiida_dfpt_krylov.job.planning.plan import plan
from aiida_dfpt_krylov.job.planning.resolve import resolve
from aiida_dfpt_krylov.job.steps import StepRequest, run_step
from tests.job.samples import TINY
from tests.pseudos.upf_writer import write_upf

LOOSE = merge(TINY, {"model": {"functional": "pbe"}, "scf": {"tolerance": 1e-3}, "response": {"tolerance": 1.0}})


def requests(folder, core_charge=0.5, **model):
    pseudo = write_upf(folder / f"{core_charge}.upf", core_charge=core_charge)
    job = make_job(merge(LOOSE, {"model": {"pseudos": {"Si": str(pseudo)}, **model}}))
    return [step.request for step in plan(resolve(job))]


@pytest.fixture(scope="module")
def ground_state(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ground_state")
    assert run_step(requests(folder)[0], folder).status == Status.converged
    return {"ground_state_folder": folder}


@pytest.mark.parametrize(
    ("changes", "status"),
    [({}, Status.converged), ({"core_charge": 0.6}, Status.refused), ({"dispersion": "d3bj"}, Status.refused)],
    ids=["the same file elsewhere", "another core charge", "a key that the signature does not list"],
)
def test_a_response_takes_only_its_own_ground_state(ground_state, changes, status, tmp_path):
    outcome = run_step(requests(tmp_path, **changes)[1].model_copy(update=ground_state), tmp_path)
    assert outcome.status == status and (status == Status.converged or "another structure, model" in outcome.message)


def test_an_unknown_kind_of_step_is_an_error(tmp_path):
    with pytest.raises(InputError, match="no kind of step 'phonon'; choose from scf"):
        StepRequest.parse(requests(tmp_path)[1].plain() | {"kind": "phonon"})
