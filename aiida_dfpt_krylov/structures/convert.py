"""Conversions from and to ASE's and pymatgen's objects, which keep moments, masses, charges and constraints."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.structures.constraints import FLAG_COLUMNS, ase_constraints, constraints_of, fixed_keys
from aiida_dfpt_krylov.structures.entries import scalar_fields
from aiida_dfpt_krylov.structures.labels import parse_label, partly_occupied, per_atom
from aiida_dfpt_krylov.structures.structure import Structure, unused_notes

if TYPE_CHECKING:
    from ase import Atoms

CHARGE_KEY = re.compile(r"(?i)((total|tot|net|cell|system)[_-]?)?charge")
CHARGE_COLUMNS = ("initial_charges", "charges", "charge")
_USED_COLUMNS = {
    *("numbers", "positions", "masses", "mass", "initial_magmoms", "magmoms", "magmom", "final_magmom", "oxi_states"),
    *("occupancy", "occupancies", "spacegroup_kinds", "move_mask", *CHARGE_COLUMNS, *FLAG_COLUMNS),
}
_NO_CELL = "the structure has no cell, or a flat one; give three lattice vectors, with vacuum for a sheet or a molecule"


def from_mapping(data: Mapping[str, Any]) -> Structure:
    """From the inline form of a job, whose symbols may be labels such as Fe2+ or D."""
    labels = data.get("symbols")
    if not isinstance(labels, list | tuple):
        return Structure.parse(data)
    implied = per_atom([parse_label(label) for label in labels])
    given = {str(key).lower(): value for key, value in data.items() if value is not None}
    return Structure.parse(implied | given | {"symbols": implied["symbols"]})


def from_atoms(atoms: "Atoms") -> Structure:
    for site, shares in atoms.info.get("occupancy", {}).items():
        if len(shares) != 1 or abs(sum(shares.values()) - 1) > 1e-3:
            raise partly_occupied(site)
    for name in ("occupancy", "occupancies"):
        if name in atoms.arrays and (partial := np.flatnonzero(abs(atoms.arrays[name] - 1) > 1e-3)).size:
            raise partly_occupied(partial[0])
    if not np.isfinite(atoms.cell.array).all() or np.linalg.matrix_rank(atoms.cell.array) < 3:
        raise InputError(_NO_CELL)
    known = getattr(atoms.calc, "results", {}) | atoms.arrays
    _refuse_charge(atoms.info, known)
    fixed, notes = constraints_of(atoms)
    unused = [name for name, column in atoms.arrays.items() if name not in _USED_COLUMNS and _says_something(column)]
    return Structure.parse(
        {
            **fixed,
            "notes": notes + unused_notes(unused),
            "entry": scalar_fields({key: value for key, value in atoms.info.items() if key != "occupancy"}),
            "cell_angstrom": atoms.cell.array,
            "symbols": atoms.get_chemical_symbols(),
            "scaled_positions": atoms.get_scaled_positions(wrap=False),
            "masses_amu": _first(known, "masses", "mass", default=[]),
            "magnetic_moments": collinear_moments(
                _first(known, "initial_magmoms", "magmoms", "magmom", "final_magmom")
            ),
            "oxidation_states": _first(known, "oxi_states", "initial_charges"),
            "pbc": atoms.pbc,
        }
    )


def _says_something(column: np.ndarray) -> bool:
    return column.dtype.kind not in "biuf" or bool(column.any())


def _refuse_charge(info: Mapping[str, Any], columns: Mapping[str, Any]) -> None:
    """ASE has no attribute for a cell's charge. Programs put it in `info`, or spread it over the atoms."""
    totals = {key: value for key, value in info.items() if CHARGE_KEY.fullmatch(str(key))}
    for name, values in (totals | {name: columns[name] for name in CHARGE_COLUMNS if name in columns}).items():
        numbers = np.ravel(values)
        # Partial charges are rounded, so their sum is only nearly zero.
        tolerance = 1e-6 if numbers.size == 1 else 0.05
        if numbers.dtype.kind in "iuf" and abs(total := numbers.sum()) > tolerance:
            raise InputError(
                f"the structure has a charge of {total:g} (in `{name}`); only neutral cells can be computed, "
                "so remove that entry if the cell is neutral"
            )


def _first(columns: Mapping[str, Any], *names: str, default: Any = None) -> Any:
    """The first of these per-atom columns that holds more than zeros."""
    for name in names:
        values = np.asarray(columns.get(name, 0))
        if values.ndim and values.any():
            return np.array([value or 0.0 for value in values]) if values.dtype == object else values
    return default


def from_pymatgen(structure: Any) -> Structure:
    if not hasattr(structure, "lattice"):
        raise InputError(_NO_CELL)
    for index, site in enumerate(structure):
        if not site.is_ordered:
            raise partly_occupied(f"{index} ({site.species_string})")
    species = [site.specie for site in structure]
    states = [getattr(specie, "oxi_state", None) or 0.0 for specie in species]
    if abs(structure.charge) > 1e-6 and abs(structure.charge - sum(states)) > 1e-6:
        raise InputError(f"the structure has a charge of {structure.charge:g}; only neutral cells can be computed")
    # Deuterium's symbol is H in pymatgen; only its name tells it apart.
    names = [getattr(getattr(specie, "element", specie), "name", specie.symbol) for specie in species]
    data = per_atom([parse_label(name) for name in names])
    moments = [_moment(site) for site in structure]
    masses = [site.properties.get("masses") or site.properties.get("mass") for site in structure]
    free = [True if (flags := site.properties.get("selective_dynamics")) is None else flags for site in structure]
    return Structure.parse(
        data
        | fixed_keys([~np.broadcast_to(np.array(flags, bool), 3) for flags in free])
        | {
            "notes": unused_notes(name for name in structure.site_properties if name not in _USED_COLUMNS),
            "entry": scalar_fields(structure.properties),
            "cell_angstrom": structure.lattice.matrix,
            "pbc": [bool(periodic) for periodic in structure.lattice.pbc],
            "scaled_positions": structure.frac_coords,
            "masses_amu": [mass or standard for mass, standard in zip(masses, data["masses_amu"], strict=True)],
            "magnetic_moments": collinear_moments(np.array(moments)),
            "oxidation_states": states if any(states) else None,
        }
    )


def _moment(site: Any) -> np.ndarray:
    sources = (site.properties.get("magmom"), site.properties.get("final_magmom"), getattr(site.specie, "spin", None))
    moment = next((value for value in sources if value is not None), 0.0)
    vector = np.array(getattr(moment, "global_moment", moment), dtype=float)
    return vector if vector.ndim else np.array([0, 0, vector])


def collinear_moments(moments: np.ndarray | None) -> np.ndarray | None:
    """The signed size of each moment along the axis that they all share; None if all are zero."""
    if moments is None or not moments.any():
        return None
    if moments.ndim == 1:
        return moments
    longest = moments[np.linalg.norm(moments, axis=1).argmax()]
    axis = longest / np.linalg.norm(longest) * np.sign(longest[abs(longest).argmax()])
    if abs(np.cross(moments, axis)).max() > 1e-2:
        raise InputError("the magnetic moments are not collinear; give one signed moment for each atom")
    return (moments @ axis).round(10) + 0.0  # Equal moments must compare equal, to be of one kind.


def to_atoms(structure: Structure) -> "Atoms":
    from ase import Atoms

    atoms = Atoms(
        structure.symbols,
        scaled_positions=structure.scaled_positions,
        cell=structure.cell_angstrom,
        pbc=structure.pbc,
        masses=structure.masses_amu,
        magmoms=structure.magnetic_moments,
        constraint=ase_constraints(structure),
    )
    if structure.oxidation_states:
        # The name under which pymatgen's adaptor looks for them.
        atoms.set_array("oxi_states", np.array(structure.oxidation_states))
    return atoms
