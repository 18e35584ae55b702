"""A step's results may change only together with its version, or users would be handed stale steps as new.

If this fails after a change that is meant to move results, raise the `version` of that kind of step, and add the
numbers that the failure prints to `step_results.json`. Never edit the numbers of an existing version.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk

from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.plan import plan
from aiida_dfpt_krylov.job.planning.resolve import resolve
from aiida_dfpt_krylov.job.steps import STEP_KINDS, run_step
from tests.job.samples import CONDUCTING_SILICON_JOB, COUPLED_ALUMINIUM_JOB
from tests.pseudos.upf_writer import write_upf

PINNED = json.loads(Path(__file__).with_name("step_results.json").read_text())
FIELD = {"response": {"tolerance": 1e-4, "field_k_error": 0.3}}
CASES = {
    "scf": ({"task": "scf"}, ["energy_ha", "pressure_gpa", "largest_force_ha_bohr", "direct_gap_ha"]),
    "relax": ({"task": "relax", "relax": {"cell": False, "force_ha_bohr": 1e-7}}, ["energy_ha", "pressure_gpa"]),
    "bands": ({"task": "bands", "protocol": "fast"}, ["indirect_gap_ev", "direct_gap_ev", "energy_zero_ev"]),
    "dyson": ({"task": "dyson"}, ["delta_rho_norm", "delta_forces_ha_bohr"]),
    "qpoint": ({"task": "phonons", "phonons": {"qpoints": [[0.5, 0.25, 0]]}}, ["frequencies_thz"]),
    "qmesh": (
        {"task": "phonons", "phonons": {"qmesh": [2, 1, 1]}, "basis": {"ecut_ha": 4}, "protocol": "fast"}
        | {"response": {"tolerance": 1e-5, "two_level": True}},
        ["frequencies_thz"],
    ),
    "dielectric": (
        {"task": "dielectric", **FIELD},
        ["field_kpoints", "epsilon_infinity", "born_charges", "piezoelectric_clamped_c_m2"],
    ),
    "strain": ({"task": "elastic"}, ["elastic_clamped_gpa"]),
    "raman": ({"task": "raman", **FIELD}, ["epsilon_derivatives_per_bohr", "chi2_pm_v"]),
    "hubbard": (
        {"task": "hubbard", "hubbard": {"qmesh": [1, 1, 1]}},
        ["bare_response_per_ev", "screened_response_per_ev"],
    ),
    "coupling": (COUPLED_ALUMINIUM_JOB | {"phonons": {"qpoints": [[0.5, 0.25, 0]]}}, ["states_per_ha", "pair_sums"]),
    "third_order": (CONDUCTING_SILICON_JOB, ["third_order_ha_bohr3"]),
    "boltzmann": (CONDUCTING_SILICON_JOB, ["particles", "widths"]),
}


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """A polar crystal off its equilibrium, with one analytic and one tabulated pseudopotential."""
    crystal = bulk("AlP", "zincblende", a=5.45)
    crystal.positions[1] += 0.02
    file = write_upf(tmp_path_factory.mktemp("upf") / "P.upf", "P", "GTH-PADE", orbitals=[(1, 3, 1.8)])
    return {
        "structure": crystal,
        "model": {"functional": "lda", "pseudos": {"Al": "GTH-PADE", "P": file}},
        "basis": {"ecut_ha": 4, "kpoints": [2, 2, 2]},
        "scf": {"tolerance": 1e-9},
        "response": {"tolerance": 1e-4},
    }


@pytest.mark.parametrize("kind", STEP_KINDS)
def test_results_are_those_of_the_version(kind, job, tmp_path):
    keys, names = CASES[kind]
    if kind == "hubbard":
        keys = keys | {"model": job["model"] | {"hubbard_u_ev": {"P": 1.0}}}
    settings, outcomes = resolve(make_job(job | keys)), {}

    def computed(step):
        for name in filter(None, [step.ground_state, *step.responses, *step.after]):
            if name not in outcomes:
                outcomes[name] = computed(next(one for one in plan(settings, outcomes) if one.name == name))
        if step.request.kind == "boltzmann":  # Its request holds the phonons, which are known by now.
            step = plan(settings, outcomes)[-1]
        folders = {"ground_state_folder": tmp_path / "scf", "response_folders": [tmp_path / n for n in step.responses]}
        return run_step(step.request.changed(**folders), tmp_path / step.name)

    outcome = computed(next(step for step in plan(settings) if step.request.kind == kind))
    assert outcome.status == "converged", outcome.message
    values = outcome.results | outcome.arrays
    found = {name: float(f"{np.linalg.norm(np.ravel(values[name])):.8g}") for name in names}
    version = str(STEP_KINDS[kind].version)
    noise = {"coupling": 1e-3, "boltzmann": 1e-2}.get(kind, 2e-5)  # Rough orbitals; a coarse mesh of tetrahedra.
    assert found == pytest.approx(PINNED.get(kind, {}).get(version, {}), rel=noise, abs=0), json.dumps(
        {kind: {version: found}}
    )
