"""Reports on stored runs, and their results for other libraries. All come from the database alone."""

from aiida_dfpt_krylov.reports.conversions import (
    to_dataframe,
    to_phono3py,
    to_phonopy,
    to_pymatgen_phonon_bands,
    to_pymatgen_phonon_dos,
)
from aiida_dfpt_krylov.reports.formats import render
from aiida_dfpt_krylov.reports.runs import Run
from aiida_dfpt_krylov.reports.selection import find_runs

__all__ = [
    "Run",
    "find_runs",
    "render",
    "to_dataframe",
    "to_phono3py",
    "to_phonopy",
    "to_pymatgen_phonon_bands",
    "to_pymatgen_phonon_dos",
]
