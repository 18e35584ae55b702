"""The `structures` entries of OPTIMADE, versions 1.0 to 1.2."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.structures.entries import Entry, scalar_fields
from aiida_dfpt_krylov.structures.labels import parse_label, partly_occupied, per_atom
from aiida_dfpt_krylov.structures.structure import Structure

_NEEDED = ("lattice_vectors", "cartesian_site_positions", "species_at_sites")
_UNSUPPORTED = {
    "assemblies": "groups of sites that exclude each other",
    "implicit_atoms": "atoms without a position",
    "site_attachments": "attached atoms without a position",
}


def is_optimade_entry(record: Any) -> bool:
    return isinstance(record, Mapping) and isinstance(record.get("attributes"), Mapping) and "id" in record


def is_optimade_header(record: Any) -> bool:
    """Whether a line of OPTIMADE's JSON Lines format describes the database or a reference, and no structure."""
    is_other = is_optimade_entry(record) and record.get("type", "structures") != "structures"
    return is_other or (isinstance(record, Mapping) and record.keys() <= {"x-optimade", "meta"})


def optimade_entry(record: Mapping[str, Any]) -> Entry:
    attributes, sites = record["attributes"], record["attributes"].get("species_at_sites")
    fields = scalar_fields({**attributes, "id": record["id"]})
    return Entry(partial(_structure, attributes), fields, len(sites) if isinstance(sites, list) else 0)


def _structure(attributes: Mapping[str, Any]) -> Structure:
    if missing := [name for name in _NEEDED if attributes.get(name) is None]:
        raise InputError(
            f"the entry has no {missing[0]}; ask for response_fields={','.join(_NEEDED)},species,dimension_types"
        )
    features = [*(attributes.get("structure_features") or []), *["assemblies"] * bool(attributes.get("assemblies"))]
    if refused := [what for name, what in _UNSUPPORTED.items() if name in features]:
        raise InputError(f"the entry has {refused[0]}; build an ordered cell with every atom in it")
    cell, positions = (np.array(attributes[name], float) for name in _NEEDED[:2])
    if cell.shape != (3, 3) or not np.isfinite(cell).all():
        raise InputError("the entry lacks a lattice vector; give three, with vacuum for a sheet or a molecule")
    listed = {species["name"]: species for species in attributes.get("species") or []}
    species = [
        _species(name, listed.get(name, {"chemical_symbols": [name]})) for name in attributes["species_at_sites"]
    ]
    geometry = {"cell_angstrom": cell, "scaled_positions": positions @ np.linalg.pinv(cell)}
    return Structure.parse(per_atom(species) | geometry | {"pbc": attributes.get("dimension_types") or [1, 1, 1]})


def _species(name: str, species: Mapping[str, Any]) -> Any:
    symbols, shares = species["chemical_symbols"], species.get("concentration") or [1.0]
    if len(symbols) != 1 or abs(shares[0] - 1) > 1e-3 or symbols[0] == "vacancy":
        raise partly_occupied(name)
    if species.get("attached"):
        raise InputError(f"the species {name!r} has attached atoms without a position; add them as sites")
    found, mass = parse_label(symbols[0]), np.ravel(species.get("mass") or 0)[0]
    return found._replace(mass_amu=float(mass)) if mass else found
