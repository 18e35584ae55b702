"""Third-order force constants from first-order responses in the primitive cell (the 2n + 1 theorem).

With W the self-consistent first-order potentials and n the density responses, the third derivative of the energy by
the displacements a, b and c, whose wave vectors add up to a reciprocal lattice vector, has three parts:

- the bands' energy to third order in W (`loops`);
- exchange and correlation to third order in n (`densities`);
- for each two displacements of one atom, the response to the third times the second derivative of the bare potential.

Three displacements of one atom also meet in the bare potential. The sum rule gives that term (`constants`).
See Paulatto, Mauri and Lazzeri, Phys. Rev. B 87, 214303.
"""
