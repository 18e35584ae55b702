# The Heusler alloy Fe2MnAl, from Herbst and Sun, arXiv:2505.02319.
# Reduced: a lower cutoff and fewer k-points. The solvers behave alike, but the physics is not converged.
task: dyson
structure:
  cell_angstrom: [[0, 2.915, 2.915], [2.915, 0, 2.915], [2.915, 2.915, 0]]
  symbols: [Mn, Al, Fe, Fe]
  scaled_positions: [[0.5, 0.5, 0.5], [0, 0, 0], [0.75, 0.75, 0.75], [0.25, 0.25, 0.25]]
model:
  functional: pbe
  pseudos: {Mn: GTH-PBE-q15, Al: GTH-PBE-q3, Fe: GTH-PBE-q16}
  smearing: gaussian
  temperature_ha: 0.01
  magnetic_moments: [5, 0, 5, 5]
basis:
  ecut_ha: 30
  kpoints: [2, 2, 2]
scf:
  tolerance: 1e-11
response:
  displacement_bohr: {atom: 1, vector: [11.017103307, 11.017103307, 11.017103307]}  # the sum of the lattice vectors
  local_only: true
  strategy: bal
  preconditioner: kerker
  tolerance: 1e-9
  restart: 10
  occupation_threshold: 1e-6
  audit: true
