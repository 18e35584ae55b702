"""`--where`, `--sort` and `--columns`, and the columns that a table gets by itself."""

import json

import numpy as np
import pytest
from ase.build import bulk
from hypothesis import given, settings
from hypothesis import strategies as st

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.resolve import resolve
from aiida_dfpt_krylov.reports import render
from aiida_dfpt_krylov.reports.columns import task_tables
from aiida_dfpt_krylov.reports.conditions import filtered_and_sorted
from tests.reports.made_up import made_up

OXIDE = bulk("MgO", "rocksalt", a=4.2)
RUNS = [
    made_up("a", OXIDE, dynamically_stable=True, is_metal=False, epsilon_static_mean=10, epsilon_static=[[10.0]]),
    made_up("b", dynamically_stable=True, is_metal=False, epsilon_static_mean=12.5, errors={"epsilon_relative": 0.02}),
    made_up("c", OXIDE, dynamically_stable=False, is_metal=False, epsilon_static_mean=80, warnings=["soft"]),
    made_up("d", bulk("Os"), settings={"basis": {"kpoints": [4, 4, 2]}}, dynamically_stable=True, is_metal=True),
    made_up("e e", status="failed", is_metal=True),
    made_up("f", status="running"),
    made_up("g", dynamically_stable=None),
]
CONDITIONS = {
    "stable and epsilon_static_mean > 10": "b",
    "stable, ε0>=10": "ab",
    "unstable": "c",
    "undecided": "g",
    "metal": "d",
    "insulator not warned": "ab",
    "failed or running": "ef",
    "O": "ac",
    "dynamically_stable": "abd",
    "dynamically_stable == False": "c",
    "10 < epsilon_static_mean <= 8e1": "bc",
    "20 > epsilon_static_mean": "ab",
    "epsilon_static_mean = 10..12.5": "ab",
    "epsilon_static_mean = 11..": "bc",
    "epsilon_static_mean != 10": "bc",
    "errors.epsilon_relative < 0.05": "b",
    "kpoints = 4x4x2": "d",
    "k mesh = 4x4x2": "d",
    "label = 'e e'": "e",
    "formula != MgO converged": "bdg",
}


def labels(where=(), sort=()):
    return "".join(run.label[0] for run in filtered_and_sorted(RUNS, where, sort))


def test_conditions():
    assert {condition: labels(condition) for condition in CONDITIONS} == CONDITIONS
    assert labels(["metal or O", "stable"]) == "ad"
    assert labels("lowest_frequency_thz < 0") == ""  # a result that none of these runs has


@pytest.mark.parametrize(
    ("condition", "cause"),
    [
        ("stabel", "use one of stable, unstable"),
        ("epsilon_static_mean", "is no condition"),
        ("epsilon_static > 10", "'epsilon_static_mean'"),
        ("epsilon_statik_mean > 10", "the nearest is 'epsilon_static_mean'"),
        ("epsilon_static_mean > 10THz", "needs a number"),
        ("epsilon_static_mean = high", "needs a number"),
        ("label > 3", "is not a number"),
        ("epsilon_static_mean >", "cannot read"),
        ("stable or", "incomplete"),
        ("", "incomplete"),
    ],
)
def test_a_faulty_condition_is_refused(condition, cause):
    with pytest.raises(InputError, match=cause):
        labels(condition)


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(st.lists(st.sampled_from([*"<>=!'\" ,-1", "..", "or", "not", "label", "kpoints", "errors", "pk"]), max_size=6))
def test_any_text_is_understood_or_refused(pieces):
    for arguments in ({"where": "".join(pieces)}, {"sort": "".join(pieces)}):
        try:
            found = labels(**arguments)
        except InputError as refusal:
            assert ";" in str(refusal)
        else:
            assert len(set(found)) == len(found)


def test_runs_without_the_key_sort_last_either_way():
    assert labels(sort="epsilon_static_mean") == "abcdefg"
    assert labels(sort="-epsilon_static_mean") == "cbadefg"
    assert labels(sort="formula, -label") == "cadgfeb"


def test_chosen_columns_in_every_format():
    keys = "label,ε0"
    assert json.loads(render(RUNS, "json", keys))[3] == {"label": "d", "epsilon_static_mean": None}
    assert render(RUNS, "csv", keys).split()[:3] == ["label,epsilon_static_mean", "a,10", "b,12.5"]
    assert render(RUNS, "table", keys).splitlines()[2].split() == ["a", "10.0000"]
    assert 'data-key="is_metal"' not in render(RUNS, "html", keys)


def test_an_undecided_verdict_is_no_empty_cell():
    assert render(RUNS[-1:]).splitlines()[3].split()[-1] == "undecided"


def test_an_error_stands_beside_its_value():
    errors = {"frequency_thz": 0.04, "epsilon_relative": 0.01}
    table = render([made_up("a", highest_frequency_thz=15.0, epsilon_infinity_mean=13.0, errors=errors)])
    assert "15.000 ± 0.04" in table
    assert "13.0000 ± 0.13" in table


def test_only_the_settings_that_tell_runs_of_one_crystal_apart_get_a_column():
    def keys(*runs):
        return [column.key for column in task_tables(runs)["phonons"].columns]

    def run(label, cutoff, **basis):
        return made_up(label, settings={"basis": {"ecut_ha": cutoff, **basis}}, highest_frequency_thz=np.pi)

    assert keys(run("a", 20), run("b", 30))[0] == "highest_frequency_thz"
    swept = keys(run("a", 20, fft_size=[24] * 3), run("a", 30, fft_size=[30] * 3))
    assert swept[:2] == ["ecut_ha", "highest_frequency_thz"]
    assert keys(run("a", 20, symmetry=True), run("a", 20, symmetry=False))[0] == "symmetry"


def test_using_the_primitive_cell_is_said_but_is_no_cause_for_a_second_look():
    notes = resolve(make_job({"task": "phonons", "structure": bulk("Si", cubic=True)})).warnings
    runs = [made_up("noted", warnings=notes), made_up("doubted", warnings=[*notes, "soft"])]
    assert "primitive cell" in runs[0].warnings[0]
    assert [run.cautions for run in runs] == [[], ["1 warning"]]


def test_a_setting_that_a_run_has_by_default_is_found():
    runs = [made_up(name, settings={"model": model}) for name, model in (("a", {}), ("b", {"dispersion": "d3bj"}))]
    assert [run.label for run in filtered_and_sorted(runs, "dispersion = none", ())] == ["a"]


@pytest.mark.parametrize("condition", ["functional = pbesoll", "status != convergd", "dynamically_stable = ture"])
def test_a_misspelt_value_is_refused(condition):
    with pytest.raises(InputError, match="is never .* it is one of"):
        labels(condition)


def test_the_runs_that_a_condition_cannot_judge_are_counted(capsys):
    labels("stable and epsilon_static_mean > 1")
    told = capsys.readouterr().err
    assert "3 of 7 runs have no verdict on stability" in told and "4 of 7 runs have no value of epsilon_static" in told
