"""The neutral pseudo-atom of any pseudopotential."""

from .atom import PseudoAtom, valence_configuration
from .base import Pseudopotential
from .gth import Gth


def neutral_atom(pseudo: Pseudopotential, ecut_ha: float) -> PseudoAtom:
    from ase.data import atomic_numbers

    electrons = (
        pseudo.electrons
        if isinstance(pseudo, Gth)
        else valence_configuration(atomic_numbers[pseudo.element], pseudo.valence)
    )
    return PseudoAtom(pseudo, electrons, ecut_ha, tolerance=1e-3)
