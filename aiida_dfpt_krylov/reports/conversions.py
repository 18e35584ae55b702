"""Stored results as the objects of pandas, phonopy, phono3py and pymatgen, for the runs of any version.

Each library is imported only when it is asked for, since that takes seconds.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from aiida import orm
from aiida.common.exceptions import MultipleObjectsError, NotExistent

from aiida_dfpt_krylov.analysis.phonons.export import band_displacements, load_phonopy
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.tasks.phonons import BANDS
from aiida_dfpt_krylov.reports.conditions import Keys, listed
from aiida_dfpt_krylov.reports.density import final_atoms
from aiida_dfpt_krylov.reports.exports import anharmonic_model, as_phonopy_params, the_one_with_arrays
from aiida_dfpt_krylov.reports.runs import Run
from aiida_dfpt_krylov.reports.selection import find_runs

if TYPE_CHECKING:
    from pandas import DataFrame
    from phono3py import Phono3py
    from phonopy import Phonopy
    from pymatgen.phonon.bandstructure import PhononBandStructureSymmLine
    from pymatgen.phonon.dos import PhononDos

Source = Run | orm.ProcessNode | int | str
"""A run or a campaign: its `Run`, its node, its pk or its UUID."""

_LATEX = str.maketrans({"Γ": r"\Gamma", "Σ": r"\Sigma", "Δ": r"\Delta", "Λ": r"\Lambda"})


def to_dataframe(
    source: Source | Iterable[Source] | None = None, *, columns: str | Iterable[str] = (), **filters: Any
) -> "DataFrame":
    """A row for each run, indexed by pk, with the keys of the JSON report.

    :param source: runs or campaigns. Default: all runs.
    :param columns: only these keys.
    :param filters: those of `find_runs`, such as `where` and `sort`.
    """
    from pandas import DataFrame, Index

    sources: Any = [source] if isinstance(source, Source | np.integer) else source
    pks = [] if source is None else list(map(_pk, sources))
    runs = find_runs(pks, **filters) if pks or source is None else []
    rows = [run.row() for run in runs]
    keys = list(map(Keys(rows).named, listed(columns))) or None
    frame = DataFrame(rows, index=Index([run.pk for run in runs], name="pk"), columns=keys)
    return frame.drop(columns="pk", errors="ignore")


def to_phonopy(source: Source) -> "Phonopy":
    """Phonopy's model of a `phonons` run, with the corrected force constants and any LO-TO term."""
    return load_phonopy(as_phonopy_params(_runs(source)))


def to_phono3py(source: Source) -> "Phono3py":
    """Phono3py's model of a `conductivity` run, with the force constants of both orders and any LO-TO term."""
    return anharmonic_model(_runs(source)).phono3py


def to_pymatgen_phonon_bands(source: Source) -> "PhononBandStructureSymmLine":
    """The bands of a `phonons` run, in THz, with the displacements of each mode."""
    from pymatgen.io.ase import AseAtomsAdaptor
    from pymatgen.phonon.bandstructure import PhononBandStructureSymmLine

    run, arrays = _phonon_arrays(source, [*BANDS.arrays()])
    structure: Any = AseAtomsAdaptor.get_structure(final_atoms(run))
    qpoints: Any = arrays["band_qpoints"]
    labels = {label.translate(_LATEX): qpoints[index] for index, label in BANDS.special_points(arrays).items()}
    # With `has_nac` pymatgen would interpolate anew at Gamma. The frequencies hold the LO-TO term all the same.
    return PhononBandStructureSymmLine(
        qpoints,
        arrays["band_frequencies_thz"].T.copy(),
        structure.lattice.reciprocal_lattice,
        eigendisplacements=band_displacements(
            to_phonopy(run), structure.lattice.matrix, qpoints, arrays["band_distances"]
        ),
        labels_dict=labels,
        structure=structure,
    )


def to_pymatgen_phonon_dos(source: Source) -> "PhononDos":
    """The density of states of a `phonons` run, in states per THz and cell."""
    from pymatgen.phonon.dos import PhononDos

    _, arrays = _phonon_arrays(source, ["dos_frequencies_thz", "dos_states_per_thz"])
    return PhononDos(arrays["dos_frequencies_thz"].tolist(), arrays["dos_states_per_thz"].tolist())


def _phonon_arrays(source: Source, names: list[str]) -> tuple[Run, dict[str, np.ndarray]]:
    way_out = "task phonons gives them with a qmesh or a supercell"
    return the_one_with_arrays(_runs(source), names, "phonon bands", way_out)


def _runs(source: Source) -> list[Run]:
    return [source] if isinstance(source, Run) else find_runs([_pk(source)])


def _pk(source: Source | np.integer) -> int:
    if isinstance(source, int | np.integer):
        return int(source)
    try:
        pk = orm.load_node(source).pk if isinstance(source, str) else source.pk
    except (NotExistent, MultipleObjectsError):
        raise InputError(f"{source!r} does not name one node; `aiida-dfpt-krylov report` lists every run") from None
    assert pk is not None
    return pk
