"""The structures that the results refer to, as CIF."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.reports.density import final_atoms
from aiida_dfpt_krylov.reports.exports import MARK
from aiida_dfpt_krylov.reports.runs import Run
from aiida_dfpt_krylov.structures.symmetry import NAMING_TOLERANCE_ANGSTROM


def as_cif(runs: Sequence[Run]) -> str:
    """A data block for each converged run."""
    return "\n".join(cif_files(runs).values())


def cif_files(runs: Sequence[Run]) -> dict[str, str]:
    """For each converged run, a file name that is safe on any system and the file's text."""
    chosen = [run for run in runs if run.converged and run.structure]
    if not chosen:
        raise InputError("no selected run has converged, so there is no structure to write; widen the selection")
    stems = [_stem(run) for run in chosen]
    counts = Counter(map(str.lower, stems))
    stems = [
        stem if counts[stem.lower()] == 1 else f"{stem}-pk{run.pk}" for stem, run in zip(stems, chosen, strict=True)
    ]
    return {f"{stem}.cif": _block(stem, run) for stem, run in zip(stems, chosen, strict=True)}


def _stem(run: Run) -> str:
    label = re.sub(r"(?i)\.(m?cif|vasp|(ext)?xyz|json|pwi|in)$", "", run.label)
    return re.sub(r"[^A-Za-z0-9]+", "-", label).strip("-")[:60] or str(run.formula)


def _block(name: str, run: Run) -> str:
    """In the conventional cell with its space group. A magnet or a sheet keeps its own cell, in P1."""
    from gemmi import cif
    from pymatgen.core import Structure
    from pymatgen.io.cif import CifWriter

    assert run.structure is not None
    atoms, moments = final_atoms(run), run.results.get("site_moments_mub")
    crystal = Structure(atoms.cell.array, atoms.get_chemical_symbols(), atoms.get_scaled_positions())
    is_magnetic = bool(moments) and max(map(abs, moments or [])) > 0.01
    keeps_cell = is_magnetic or run.settings.get("model", {}).get("two_dimensional")
    if is_magnetic:
        crystal.add_site_property("magmom", [round(moment, 4) for moment in moments or []])
    with warnings.catch_warnings(action="ignore"):
        tolerance = None if keeps_cell else NAMING_TOLERANCE_ANGSTROM
        text = str(CifWriter(crystal, tolerance, write_magmoms=is_magnetic, significant_figures=8))
    block = cif.read_string(text).sole_block()
    block.name = name
    state = "relaxed" if "relaxed_structure" in run.results else "as given"
    told = {"_chemical_name_common": run.label, "_audit_creation_method": f"{state}; AiiDA node {run.uuid}"}
    for tag, value in told.items():  # CIF 1.1 is ASCII, and a line break could start another item.
        block.set_pair(tag, cif.quote(re.sub(r"[^ -~]", "?", value)))
    return f"# {MARK}\n{block.as_string()}"
