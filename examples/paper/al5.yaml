# Aluminium, 20 atoms, from Herbst and Sun, arXiv:2505.02319.
task: dyson
structure:
  cell_angstrom: [[4.05, 0, 0], [0, 4.05, 0], [0, 0, 4.05]]
  symbols: [Al, Al, Al, Al]
  scaled_positions: [[0, 0, 0], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]]
supercell: [5, 1, 1]
model:
  functional: pbe
  pseudos: {Al: GTH-PBE-q3}
  smearing: fermi-dirac
  temperature_ha: 1e-3
basis:
  ecut_ha: 40
  kpoints: [3, 3, 3]  # of the cubic cell: the supercell has 1 x 3 x 3
  fft_size: [225, 45, 45]
  symmetry: false
scf:
  tolerance: 1e-11
response:
  displacement_bohr: {seed: 1}
  local_only: true
  strategy: bal
  preconditioner: kerker
  tolerance: 1e-9
  restart: 10
  occupation_threshold: 1e-6
  audit: true
