# Aluminium, 40 atoms, from Herbst and Sun, arXiv:2505.02319.
# Reduced: a lower cutoff and fewer k-points. The solvers behave alike, but the physics is not converged.
task: dyson
structure:
  cell_angstrom: [[4.05, 0, 0], [0, 4.05, 0], [0, 0, 4.05]]
  symbols: [Al, Al, Al, Al]
  scaled_positions: [[0, 0, 0], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]]
supercell: [10, 1, 1]
model:
  functional: pbe
  pseudos: {Al: GTH-PBE-q3}
  smearing: fermi-dirac
  temperature_ha: 1e-3
basis:
  ecut_ha: 7
  kpoints: [2, 2, 2]  # of the cubic cell: the supercell has 1 x 2 x 2
  symmetry: false
scf:
  tolerance: 1e-11
response:
  displacement_bohr: {seed: 1}
  local_only: true
  strategy: bal
  preconditioner: kerker
  tolerance: 1e-9
  restart: 20
  occupation_threshold: 1e-6
  audit: true
