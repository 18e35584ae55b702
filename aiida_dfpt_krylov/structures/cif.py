"""The crystal that a block of a CIF or a magnetic CIF describes, checked against all else that the block states."""

import re
from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np
from ase.geometry import cellpar_to_cell

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.structures.cif_symmetry import LIST_OPERATIONS, MAGNETIC_OPERATIONS, candidate_groups
from aiida_dfpt_krylov.structures.cif_syntax import Block, number, parse_blocks
from aiida_dfpt_krylov.structures.convert import collinear_moments
from aiida_dfpt_krylov.structures.geometry import check_atom_count
from aiida_dfpt_krylov.structures.labels import composition, partly_occupied, per_atom, site_species
from aiida_dfpt_krylov.structures.orbits import expand_sites
from aiida_dfpt_krylov.structures.structure import Structure


def cif_entries(text: str) -> list[Callable[[], Structure]]:
    return [partial(_crystal, block) for block in parse_blocks(text) if block.column("_atom_site_(fract|cartn)_x")]


def _crystal(block: Block) -> Structure:
    if block.column(r".*_ssg_.*|_atom_site_\w+_fourier_.*"):
        raise InputError("it describes a modulated structure, which is not supported; save a commensurate supercell")
    parameters = [block.numbers(f"_cell_length_{axis}")[0] for axis in "abc"]
    parameters += [block.numbers(f"_cell_angle_{angle}", "90")[0] for angle in ("alpha", "beta", "gamma")]
    cosines = np.cos(np.radians(parameters[3:]))
    if not (min(parameters) > 0 and 1 - cosines @ cosines + 2 * cosines.prod() > 1e-12):
        raise InputError(f"the lengths and angles {parameters} make a flat cell or none; correct them")
    cell, (block, notes) = cellpar_to_cell(parameters), _without_dummy_sites(block)
    kind = "fract" if block.column("_atom_site_fract_x") else "cartn"
    if kind == "cartn" and block.column("_atom_sites_.*_tran.*_matrix.*"):
        raise InputError("it has Cartesian coordinates in axes of its own; save it with _atom_site_fract_x, y and z")
    sites = np.transpose([block.numbers(f"_atom_site_{kind}_{axis}") for axis in "xyz"])
    sites = sites if kind == "fract" else sites @ np.linalg.inv(cell)
    check_atom_count(len(sites))
    labels, types = block.column("_atom_site_label", "_atom_site_type_symbol"), block.column("_atom_site_type_symbol")
    if len(labels) != len(sites):
        raise InputError("the sites have no elements; add a column _atom_site_type_symbol")
    for label, occupancy in zip(labels, block.numbers("_atom_site_occupancy", "1"), strict=False):
        if abs(occupancy - 1) > 1e-3:
            raise partly_occupied(f"{label} ({occupancy:g})")
    stated = composition(formula := block.value("_chemical_formula_sum"))
    states = dict(
        zip(block.column("_atom_type_symbol"), block.numbers("_atom_type_oxidation_number", "nan"), strict=False)
    )
    species = site_species(labels, types, states, set(stated), notes)
    masses = dict(zip(block.column("_atom_type_symbol"), block.numbers("_atom_type_atomic_mass", "0"), strict=False))
    species = [
        entry._replace(mass_amu=masses.get(name) or entry.mass_amu)
        for entry, name in zip(species, types or labels, strict=True)
    ]
    notes += _pressure_notes(block)
    if any(block.numbers("_atom_site_attached_hydrogens", "0")) and "H" not in stated:
        raise InputError("some sites have attached hydrogens without coordinates; add these atoms as sites")

    groups, moments = candidate_groups(block, cell), _moments(block, labels, cell)
    if moments.any() and max(map(len, groups)) > 1 and not block.column(MAGNETIC_OPERATIONS):
        raise InputError("it has magnetic moments but only non-magnetic symmetry; save it in space group P1")
    readings = [expand_sites(cell, sites, species, moments, group) for group in groups]
    counts = [Counter(species[site].symbol for site in reading.sites) for reading in readings]
    units = [_formula_units(count, stated) for count in counts]
    if not (fitting := [index for index, unit in enumerate(units) if unit]):
        raise InputError(
            f"its sites give {' '.join(f'{name}{count}' for name, count in counts[0].items())}, but its formula is "
            f"'{formula}'; add the missing atoms or operations, or remove _chemical_formula_sum if the sites are right"
        )
    z, sizes = block.value("_cell_formula_units_z"), block.numbers("_atom_site_(site_)?symmetry_multiplicity", "0")
    fitting = [index for index in fitting if z and abs(units[index] - number(z, "Z")) < 0.1] or fitting
    fitting = [index for index in fitting if np.bincount(readings[index].sites).tolist() == sizes] or fitting
    if not all(readings[fitting[0]].has_the_atoms_of(readings[index]) for index in fitting[1:]):
        raise InputError(
            "its space group has several origins or settings, or more operations than it lists, and these give "
            f"different crystals; give the full symbol with its origin, like 'F d -3 m :2', or {LIST_OPERATIONS}"
        )
    crystal = readings[fitting[0]]
    return Structure.parse(
        per_atom([species[site] for site in crystal.sites])
        | {"cell_angstrom": crystal.cell, "scaled_positions": crystal.positions, "notes": notes + crystal.notes}
        | {"magnetic_moments": collinear_moments(crystal.moments)}
    )


def _pressure_notes(block: Block) -> list[str]:
    written = re.match(
        r"[\d.]+(e[+-]?\d+)?", block.value("_cell_measurement_pressure", "_diffrn_ambient_pressure").lower()
    )
    if not written or (gpa := 1e-6 * number(written[0], "the pressure")) < 0.1:
        return []
    return [f"The cell was measured at {gpa:.3g} GPa. A relaxation keeps that pressure only with relax.pressure_gpa."]


def _without_dummy_sites(block: Block) -> tuple[Block, list[str]]:
    """Sites flagged `dum` or without occupancy mark a place, and hold no atom."""
    columns = {tag: block[tag] for tag in block if tag.startswith("_atom_site_") and not tag.count("_aniso_")}
    empty = {row for row, flag in enumerate(block.column("_atom_site_calc_flag")) if flag.lower() == "dum"}
    empty |= {row for row, occupancy in enumerate(block.numbers("_atom_site_occupancy", "1")) if not occupancy}
    if block.column("_atom_site_.*_label"):  # The moments have a loop of their own.
        columns = {tag: column for tag, column in columns.items() if "moment" not in tag and "magnetic" not in tag}
    kept = {tag: [value for row, value in enumerate(column) if row not in empty] for tag, column in columns.items()}
    return Block(block | kept), [f"{len(empty)} dummy or empty sites of the file were left out."] if empty else []


def _moments(block: Block, labels: list[str], cell: np.ndarray) -> np.ndarray:
    """The Cartesian moment of each site, with x along a and y in the plane of a and b."""
    prefix, axes = "_atom_site_(magnetic_)?moment", cell / np.linalg.norm(cell, axis=1)[:, None]
    if block.column(f"{prefix}_crystalaxis_m?[xyz]"):
        vectors = np.transpose([block.numbers(f"{prefix}_crystalaxis_m?{axis}", "0") for axis in "xyz"]) @ axes
    elif block.column(f"{prefix}_cartn_[xyz]"):
        vectors = np.transpose([block.numbers(f"{prefix}_cartn_{axis}", "0") for axis in "xyz"])
    elif block.column(f"{prefix}.*"):
        raise InputError("its moments have no components; give _atom_site_moment.crystalaxis_x, y and z")
    else:
        return np.zeros((len(labels), 3))
    owners = block.column("_atom_site_(magnetic|moment)_label") or labels
    if owners == labels:
        return vectors
    if unclear := [label for label in owners if labels.count(label) != 1]:
        raise InputError(f"the moment of {unclear[0]!r} belongs to no site or to several; correct the labels")
    return np.array([vectors[owners.index(label)] if label in owners else np.zeros(3) for label in labels])


def _formula_units(count: Counter[str], stated: dict[str, float]) -> float:
    """How often the cell holds the stated formula; 0 if its atoms contradict it."""
    units = count.total() / (sum(stated.values()) or 1)
    agrees = set(count) == set(stated) and all(abs(count[name] / units / stated[name] - 1) < 0.02 for name in count)
    return units if agrees or not stated else 0
