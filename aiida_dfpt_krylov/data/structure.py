"""Structures as AiiDA's `StructureData`, keeping the moments, oxidation states and fixed atoms that it would drop.

The node stays a plain `StructureData`, so every other plugin takes it. Sites of one element that differ in mass, moment
or charge get kinds of their own (Fe1, Fe2), and further attributes hold one value for each site.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from aiida import orm

from aiida_dfpt_krylov import structures
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.structures.structure import Structure

if TYPE_CHECKING:
    from ase import Atoms

SITE_ATTRIBUTES = ("magnetic_moments", "oxidation_states")
_CONSTRAINT_ATTRIBUTES = ("fixed", "fixed_axes")


def to_structure_data(source: Any, magnetic_moments: Sequence[float] | None = None) -> orm.StructureData:
    """A node for an ASE `Atoms`, a pymatgen `Structure`, a structure file or a job's structure.

    A `StructureData` is checked and returned as it is, unless `magnetic_moments` asks for a changed copy.
    """
    if isinstance(source, orm.StructureData):
        structure, _ = from_structure_data(source)
        if magnetic_moments is None:
            return source
    else:
        structure = structures.as_structure(source)
    if magnetic_moments is not None:
        structure = Structure.parse(structure.plain() | {"magnetic_moments": list(magnetic_moments)})

    names = _kind_names(structure)
    kinds = {
        name: orm.Kind(name=name, symbols=symbol, mass=mass)
        for name, symbol, mass in zip(names, structure.symbols, structure.masses_amu, strict=True)
    }
    node = orm.StructureData(cell=structure.cell_angstrom, pbc=structure.pbc)
    for kind in kinds.values():
        node.append_kind(kind)
    positions = np.array(structure.scaled_positions) @ np.array(structure.cell_angstrom)
    for name, position in zip(names, positions, strict=True):
        node.append_site(orm.Site(kind_name=name, position=position))
    for attribute in SITE_ATTRIBUTES:
        if (values := getattr(structure, attribute)) is not None:
            node.base.attributes.set(attribute, values)
    node.base.attributes.set_many(structure.model_dump(mode="json", include=set(_CONSTRAINT_ATTRIBUTES)))
    return node


def from_structure_data(node: orm.StructureData) -> tuple[Structure, list[float] | None]:
    """The crystal that a node holds, and its magnetic moments if it has any."""
    kinds = {kind.name: kind for kind in node.kinds}
    if mixed := [name for name, kind in kinds.items() if kind.is_alloy or kind.has_vacancies]:
        raise InputError(f"the kind {mixed[0]} has a partial occupancy; give an ordered supercell instead")
    cell, sites = np.array(node.cell), node.sites
    # The pseudo-inverse lets a flat cell through to the schema, which explains what is wrong with it.
    scaled = np.reshape([site.position for site in sites], (-1, 3)) @ np.linalg.pinv(cell)
    structure = Structure.parse(
        {
            "cell_angstrom": cell,
            "symbols": [kinds[site.kind_name].symbol for site in sites],
            "scaled_positions": scaled.round(13) + 0.0,  # the database keeps 14 digits of the Cartesian positions
            "masses_amu": [kinds[site.kind_name].mass for site in sites],
            "pbc": node.pbc,
        }
        | {
            attribute: node.base.attributes.get(attribute, None)
            for attribute in SITE_ATTRIBUTES + _CONSTRAINT_ATTRIBUTES
        }
    )
    return structure, structure.magnetic_moments


def to_atoms(node: orm.StructureData) -> "Atoms":
    """Like `node.get_ase()`, but with the moments and oxidation states."""
    return structures.to_atoms(from_structure_data(node)[0])


def _kind_names(structure: Structure) -> list[str]:
    """The kind name of each site: its symbol, with a number if the element has several kinds."""
    columns = [structure.masses_amu, structure.magnetic_moments, structure.oxidation_states]
    traits = list(zip(*(column for column in columns if column is not None), strict=True))
    numbers: dict[str, dict[tuple[float, ...], int]] = {element: {} for element in structure.elements}
    for symbol, trait in zip(structure.symbols, traits, strict=True):
        numbers[symbol].setdefault(trait, len(numbers[symbol]) + 1)
    return [
        f"{symbol}{numbers[symbol][trait]}" if len(numbers[symbol]) > 1 else symbol
        for symbol, trait in zip(structure.symbols, traits, strict=True)
    ]
