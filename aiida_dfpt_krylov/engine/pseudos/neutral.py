"""The neutral pseudo-atom of any pseudopotential."""

from collections.abc import Sequence

from .atom import PseudoAtom, valence_configuration
from .base import Pseudopotential
from .gth import Gth


def neutral_atom(pseudo: Pseudopotential, ecut_ha: float) -> PseudoAtom:
    from ase.data import atomic_numbers

    if isinstance(pseudo, Gth):
        electrons: Sequence[float] = pseudo.electrons
    elif charge := frozen_f_charge(pseudo):
        semicore = pseudo.valence > charge
        electrons = [2 + 2 * semicore, 6 * semicore, charge - 2]  # 6s2, with 5s2 5p6 below it, and 5d for the rest
    else:
        electrons = valence_configuration(atomic_numbers[pseudo.element], pseudo.valence)
    return PseudoAtom(pseudo, electrons, ecut_ha, tolerance=1e-3)


def frozen_f_charge(pseudo: Pseudopotential) -> int | None:
    """2 or 3, the charge of the ion, if this is a lanthanide with its f electrons in the core."""
    from ase.data import atomic_numbers

    number = atomic_numbers[pseudo.element]
    is_gadolinium_with_f = (pseudo.element, pseudo.valence) == ("Gd", 10)  # 4f7 5d1 6s2
    if not 58 <= number <= 71 or pseudo.valence not in (2, 3, 10, 11) or is_gadolinium_with_f:
        return None
    return int(pseudo.valence) % 8  # With 5s and 5p there are eight more.
