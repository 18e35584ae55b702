"""Job files as people save them, and the refusals."""

import gzip
import json
import random
import unicodedata
from pathlib import Path

import pytest

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.planning.files import load_job, make_job, merge
from aiida_dfpt_krylov.job.planning.schema import Job
from aiida_dfpt_krylov.parsing import limits
from tests.job.samples import JOB_YAML, MAGNESIUM_CIF, SAVED_AS, SILICON

EXPECTED = {
    "task": "dyson",
    "structure": SILICON,
    "model": {"functional": "lda", "smearing": "none"},
    "basis": {"ecut_ha": 5.0, "kpoints": [2, 2, 2], "symmetry": False},
    "response": {"strategy": "D10n", "tolerance": 1e-9},
}
TEXTS = {"job.yaml": JOB_YAML, "job.json": json.dumps(EXPECTED, indent="\t") + "\n"}


@pytest.fixture
def load(tmp_path):
    def load(text, name="job.yaml"):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_job(tmp_path / name)

    return load


@pytest.mark.parametrize("form", SAVED_AS)
@pytest.mark.parametrize("name", TEXTS)
def test_saved_in_any_form(load, name, form):
    job = load(SAVED_AS[form](TEXTS[name]), name)
    assert (job.model, job.basis, job.response) == (EXPECTED["model"], EXPECTED["basis"], EXPECTED["response"])
    assert job == Job.parse(EXPECTED)


@pytest.mark.parametrize("name", ["JOB.YML", "job", "job.txt", "job.yaml.txt"])
def test_any_file_name(load, name):
    assert load(JOB_YAML, name) == Job.parse(EXPECTED)


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize("number", ["1e-9", "1E-9", "1.0e-09", "1d-9", "1.D-9", '"1e-9"', ".1e-8", "1e\N{MINUS SIGN}9"])
def test_number_spellings(load, name, number):
    text = TEXTS[name].replace("1e-09", "1e-9").replace("1e-9", number)
    assert load(text, name).response["tolerance"] == 1e-9


def test_yaml_does_not_guess_types(load):
    job = load(JOB_YAML.replace("ecut_ha: 5", "ecut_ha: 010").replace("[Si, Si]", "[No, Si]").replace("0.25]", "1/3]"))
    assert job.basis["ecut_ha"] == 10
    assert job.structure.symbols == ["No", "Si"]
    assert job.structure.scaled_positions[1][2] == 1 / 3


def test_anchors_merge_keys_and_empty_sections(load):
    job = load(
        f"---\n{JOB_YAML}  <<: &limit {{max_iterations: 7, tolerance: 0.01}}\nscf: *limit\nphonons:\nresources:\n"
    )
    assert job.scf == {"max_iterations": 7, "tolerance": 0.01}
    assert job.response == EXPECTED["response"] | {"max_iterations": 7}


def test_paths_are_relative_to_the_job(tmp_path, monkeypatch):
    folder = tmp_path / "mes données" / "cristaux à voir"
    folder.mkdir(parents=True)
    (folder / unicodedata.normalize("NFD", "magnésium 1.cif")).write_text(MAGNESIUM_CIF)
    (folder.parent / "job.yaml").write_text(
        "task: scf\nstructure: cristaux à voir\\magnésium 1.cif\n"
        "model: {pseudos: {mg: Mg é.upf, O: GTH-PBE-q6}}\nsweep: {structure: cristaux à voir}"
    )
    monkeypatch.chdir(tmp_path)
    job = load_job("mes données/job.yaml")
    assert job.structure.formula == "Mg2"
    assert job.model["pseudos"] == {"Mg": str(folder.parent / "Mg é.upf"), "O": "GTH-PBE-q6"}
    assert job.sweep.structure == [folder]


def test_a_bare_structure_needs_a_task(tmp_path):
    path = tmp_path / "mg.cif"
    path.write_text(MAGNESIUM_CIF)
    job = load_job(path, {"task": "phonons", "protocol": None})
    assert (job.task, job.protocol, job.structure.formula) == ("phonons", "balanced", "Mg2")
    with pytest.raises(InputError, match="--task"):
        load_job(path)


def test_overrides_replace_single_keys():
    merged = merge({"Basis": {"ECUT_HA": 5, "symmetry": False}, "task": "scf"}, {"basis": {"ecut_ha": 9}, "task": None})
    assert merged == {"basis": {"ecut_ha": 9, "symmetry": False}, "task": "scf"}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ecut_ha", "ecut", "basis: unknown key 'ecut'; the nearest known key is 'ecut_ha'"),
        ("response:", "responce:", "nearest known key is 'response'"),
        ("task: dyson", "task: dyson\nkpoints: 3", "nearest known key is 'basis.kpoints'"),
        ("symbols", "symbol", "nearest known key is 'symbols'"),
        ("ecut_ha", "encut", "nearest known key is 'ecut_ha'"),
        ("ecut_ha", "ecut_ry", "nearest known key is 'ecut_ha'"),
        ("ecut_ha", "functional", "basis: unknown key 'functional'; the nearest known key is 'model.functional'"),
        ("ecut_ha", "colour", "unknown key 'colour'; the keys here are ecut_ha, kpoints"),
        ("smearing: none", "noncolin: true", "non-collinear magnetism is not supported"),
        ("smearing: none", "lspinorb: true", "the nearest known key is 'spin_orbit'"),
        ("smearing: none", "spin_orbit: heavy", "model.spin_orbit: 'heavy' is not one of true, false, auto"),
        ("task: dyson", "task: dyson\nsweep: {fft_size: []}", "a sweep over it is not supported, only over structure"),
        ("strategy: D10n", "restart: 100000000", "response.restart: must be less than or equal to 5,000"),
        ("task: dyson", "task: dyson\nsweep: {restart: [5, 100000000]}", r"sweep.restart\[1\]: must be less"),
        ("strategy: D10n", "max_iterations: 1e30", "response.max_iterations"),
        ("strategy: D10n", "displacement_bohr: {atom: 0, vector: [1e300, 0, 0]}", "must be less"),
        ("task: dyson", "task: dyson\nresources: {cores: 100000}", "resources.cores: must be less"),
        ("task: dyson", "", "task: this key is required"),
        ("task: dyson", "task: dyson\ntask: scf", "given twice"),
        ("task: dyson", "task: dyson\nTask: scf", "given twice"),
        ("task: dyson", "task: dyson\nformat_version: 2", "upgrade"),
        ("lda", "b3lyp", "not one of lda, pbe, pbesol"),
        ("ecut_ha: 5", "ecut_ha: 5 Ry", "basis.ecut_ha: '5 Ry' is not a number"),
        ("ecut_ha: 5", "ecut_ha: -5", "greater than 0"),
        ("1e-9", "nan", "finite"),
        ("1e-9", "0,001", "not a number"),
        ("[2, 2, 2]", "[2, 2]", "basis.kpoints: a list of three"),
        ("[2, 2, 2]", "[2, 2.5, 2]", r"basis.kpoints\[1\]"),
        ("[2, 2, 2]", "[2, 2, 2], kshift: [1, 1, 1]", "0 or 0.5"),
        ("[2, 2, 2]", "[101, 100, 100]", "limit of 1,000,000 k-points"),
        ("[2, 2, 2]", "[2, 2, 2], fft_size: [513, 512, 512]", "limit of 134,217,728 grid points"),
        ("task: dyson", "task: dyson\nsupercell: [99, 99, 99]", "limit of 2,000 atoms"),
        ("task: dyson", "task: phonons\nphonons: {qmesh: [21, 20, 20]}", "limit of 8,000 q-points"),
        ("task: dyson", "task: phonons\nphonons: {qmesh: [2, 2, 2], supercell: [2, 2, 2]}", "exactly one"),
        ("  strategy", "\tstrategy", "line 12: .* not tabs"),
        ("task: dyson", "task: dyson\n---\n", "2 documents"),
        ("task: dyson", "task: !!python/object/apply:os.getpid []", "not one of scf"),
    ],
)
def test_refusals_name_the_cause(load, old, new, message):
    with pytest.raises(InputError, match=message):
        load(JOB_YAML.replace(old, new))


def test_a_boolean_is_no_number():
    with pytest.raises(InputError, match="a number is needed"):
        make_job(EXPECTED | {"basis": {"ecut_ha": True}})


def laughs(levels):
    lines = [f"a{level + 1}: &a{level + 1} [{', '.join([f'*a{level}'] * 10)}]" for level in range(levels)]
    return "\n".join(["a0: &a0 x", *lines])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (laughs(12), "limit of 500,000 values"),
        ("task: &a [*a]", "refers to itself"),
        ("task: " + "[" * 100_000, "limit of 16 levels"),
        ("[" * 100_000 + "]" * 100_000, "limit of 16 levels"),
        ("a0: &a0 x\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(50)), "limit of 16 levels"),
        ("#" * (limits.MAX_FILE_BYTES + 1), "limit of 8 MiB"),
        ("", "is empty"),
        ("[1, 2]", "holds no keys"),
        ("task: scf", "structure: this key is required"),
        ("task: scf\nstructure: absent.cif", "there is no file .*absent.cif"),
        (b"PK\x03\x04\0\0\0", "not a text file"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_limits_and_files_that_are_no_job(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


def test_the_size_limit_holds_after_unpacking(load):
    with pytest.raises(InputError, match="limit of 8 MiB"):
        load(gzip.compress(b" " * 4 * limits.MAX_FILE_BYTES, 1), "job.yaml.gz")


@pytest.mark.parametrize("name", TEXTS)
def test_a_damaged_job_is_read_or_refused(load, name):
    rng, refused = random.Random(7), 0
    for _ in range(400):
        text = list(TEXTS[name])
        for _ in range(rng.randint(1, 3)):
            start = rng.randrange(len(text))
            text[start : start + rng.choice([0, 1, 9])] = rng.choice(
                [*"[]{}:,&*!|>'\"#\n\t -?%\0é9", "", "null", "1e999"]
            )
        try:
            job = load("".join(text), name)
        except InputError:
            refused += 1
        else:
            assert Job.parse(job.plain()) == job
    assert 200 < refused < 400


def test_every_example_loads():
    examples = sorted((Path(__file__).parents[2] / "examples").rglob("*.yaml"))
    assert len(examples) >= 13
    assert {"Al4", "Si2", "AlFe2Mn"} <= {job.structure.formula for job in map(load_job, examples) if job.structure}
