"""The files of a single run that other programs read."""

from collections.abc import Callable, Sequence
from pathlib import Path
from tempfile import TemporaryFile

import numpy as np
import yaml

from aiida_dfpt_krylov.analysis.conductivity.export import stored_model
from aiida_dfpt_krylov.analysis.conductivity.model import PHONO3PY_FILES, AnharmonicModel
from aiida_dfpt_krylov.analysis.phonons.export import as_yaml, in_vectors, load_phonopy, right_handed
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.steps.third_order import CONSTANTS
from aiida_dfpt_krylov.reports.density import density_responses, final_atoms, has_density_response
from aiida_dfpt_krylov.reports.files import read_files, read_named_arrays
from aiida_dfpt_krylov.reports.runs import Run

MARK = "Written by aiida-dfpt-krylov report"
"""In a comment on the first line, it tells a file that a later report may replace."""
CUBE_TITLE = "Density response in electrons/bohr^3"


def as_cube(runs: Sequence[Run]) -> str:
    """The total density response as a Gaussian cube file."""
    from ase.io.cube import write_cube

    run = the_one_with(runs, has_density_response, "a density response", "task dyson gives one")
    ((_, density),) = density_responses([run])
    comment = f"{CUBE_TITLE}, from AiiDA node {run.nodes['output_arrays'].uuid}"
    with TemporaryFile("w+") as stream:  # ASE writes only to a real file.
        write_cube(stream, final_atoms(run), density, comment=comment)
        stream.seek(0)
        return stream.read() + "\n"


def as_phonopy_params(runs: Sequence[Run]) -> str:
    """The `phonopy_params.yaml` that phonopy's own command reads, in the lattice vectors of the run's structure."""
    run = the_one_with(
        runs,
        lambda run: "phonopy_params" in run.nodes,
        "force constants",
        "task phonons gives them with a qmesh or a supercell",
    )
    ((_, content),) = read_files(run.nodes["phonopy_params"].files.values())
    text, cell = content.decode(), right_handed(final_atoms(run).cell.array)
    stored = yaml.safe_load(text.partition("\nsupercell:")[0])["unit_cell"]["lattice"]
    if not np.allclose(stored, cell, rtol=0, atol=1e-8):  # Earlier versions stored the lattice's shortest vectors.
        text = as_yaml(in_vectors(load_phonopy(text), cell))
    return f"# {MARK}\n{text}"


def anharmonic_model(runs: Sequence[Run]) -> AnharmonicModel:
    run, arrays = the_one_with_arrays(runs, [CONSTANTS], "third-order force constants", "task conductivity gives them")
    atoms, constants = final_atoms(run), arrays[CONSTANTS]
    where = atoms.cell.array, atoms.get_scaled_positions(wrap=False)
    return stored_model(as_phonopy_params([run]), *where, run.results, constants)


def write_phono3py(runs: Sequence[Run], folder: Path) -> list[Path]:
    """The files that phono3py opens. Raises InputError if the folder has any of that name."""
    if taken := [name for name in PHONO3PY_FILES if (folder / name).exists()]:
        raise InputError(f"{folder / taken[0]} exists, so it is left alone; choose another folder, or delete it")
    model = anharmonic_model(runs)
    folder.mkdir(exist_ok=True)
    return model.write(folder)


def the_one_with(runs: Sequence[Run], has_it: Callable[[Run], bool], what: str, way_out: str) -> Run:
    """The only converged run that has `what`. Raises InputError if there is none, or several."""
    candidates = [run for run in runs if run.converged and has_it(run)]
    if not candidates:
        raise InputError(f"no selected run has converged to {what}; {way_out}")
    if len(candidates) > 1:
        raise InputError(
            f"{len(candidates):,} selected runs have {what}, and only one can be given; "
            f"give the pk of one run, such as {candidates[-1].pk}"
        )
    return candidates[0]


def the_one_with_arrays(
    runs: Sequence[Run], names: list[str], what: str, way_out: str
) -> tuple[Run, dict[str, np.ndarray]]:
    """`the_one_with` all of these arrays, and those."""

    def keys(run: Run) -> dict[str, str]:
        return run.nodes["output_arrays"].array_keys(names) if "output_arrays" in run.nodes else {}

    run = the_one_with(runs, lambda run: keys(run).keys() == set(names), what, way_out)
    return run, read_named_arrays({run: keys(run)})[run]
