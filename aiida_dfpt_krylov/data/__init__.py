"""Structures and pseudopotentials as AiiDA nodes, and back."""

from aiida_dfpt_krylov.data.gth import GthData
from aiida_dfpt_krylov.data.pseudos import family_pseudos, pseudo_nodes, pseudo_sources
from aiida_dfpt_krylov.data.structure import from_structure_data, to_atoms, to_structure_data

__all__ = [
    "GthData",
    "family_pseudos",
    "from_structure_data",
    "pseudo_nodes",
    "pseudo_sources",
    "to_atoms",
    "to_structure_data",
]
