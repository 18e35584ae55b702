"""The physical model: the choices that decide which terms the energy has."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Model:
    functional: str
    dispersion: bool = False
    """Add Grimme's D3 with Becke-Johnson damping."""
    two_dimensional: bool = False
    """Cut off all interaction between the images along the third lattice vector."""
    hubbard_u: tuple[float | None, ...] = ()
    """In Hartree, for each atom of the input cell, which a supercell repeats. None where an atom has no U."""
    spin_orbit: bool = False
    """The orbitals are spinors, which the projectors mix. The density stays a scalar, as there are no moments."""

    @property
    def components(self) -> int:
        """Of an orbital."""
        return 2 if self.spin_orbit else 1
