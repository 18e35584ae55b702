"""The structures that the results refer to, as CIF."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.reports.density import final_atoms
from aiida_dfpt_krylov.reports.exports import MARK
from aiida_dfpt_krylov.reports.runs import Run
from aiida_dfpt_krylov.structures import as_structure, to_atoms
from aiida_dfpt_krylov.structures.symmetry import NAMING_TOLERANCE_ANGSTROM


def as_cif(runs: Sequence[Run]) -> str:
    """A data block for each converged run."""
    return "\n".join(cif_files(runs).values())


def cif_files(runs: Sequence[Run]) -> dict[str, str]:
    """For each converged run and each stable phase found, a file name that is safe on any system and the text."""
    chosen = [run for run in runs if run.converged and run.structure]
    if not chosen:
        raise InputError("no selected run has converged, so there is no structure to write; widen the selection")
    stems = [_stem(run) for run in chosen]
    counts = Counter(map(str.lower, stems))
    stems = [
        stem if counts[stem.lower()] == 1 else f"{stem}-pk{run.pk}" for stem, run in zip(stems, chosen, strict=True)
    ]
    files = {}
    for stem, run in zip(stems, chosen, strict=True):
        state = "relaxed" if "relaxed_structure" in run.results else "as given"
        files[f"{stem}.cif"] = _block(stem, run, final_atoms(run), run.results.get("site_moments_mub"), state)
        if run.results.get("lowest_phase") and run.results["stable_structure"]:
            phase, name = run.results["distortions"][run.results["lowest_phase"]], f"{stem}_stable"
            atoms = to_atoms(as_structure(phase["structure"]))
            files[f"{name}.cif"] = _block(name, run, atoms, phase.get("site_moments_mub"), "stable phase")
    return files


def _stem(run: Run) -> str:
    label = re.sub(r"(?i)\.(m?cif|vasp|(ext)?xyz|json|pwi|in)$", "", run.label)
    return re.sub(r"[^A-Za-z0-9]+", "-", label).strip("-")[:60] or str(run.formula)


def _block(name: str, run: Run, atoms: Any, moments: list[float] | None, state: str) -> str:
    """In the conventional cell with its space group. A magnet or a sheet keeps its own cell, in P1."""
    from gemmi import cif
    from pymatgen.core import Structure
    from pymatgen.io.cif import CifWriter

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
    told = {"_chemical_name_common": run.label, "_audit_creation_method": f"{state}; AiiDA node {run.uuid}"}
    for tag, value in told.items():  # CIF 1.1 is ASCII, and a line break could start another item.
        block.set_pair(tag, cif.quote(re.sub(r"[^ -~]", "?", value)))
    return f"# {MARK}\n{block.as_string()}"
