# Silicon, a = 10 bohr, from Herbst and Sun, arXiv:2505.02319.
task: dyson
structure:
  cell_angstrom:
    - [0, 2.645886054515, 2.645886054515]
    - [2.645886054515, 0, 2.645886054515]
    - [2.645886054515, 2.645886054515, 0]
  symbols: [Si, Si]
  scaled_positions: [[0.125, 0.125, 0.125], [-0.125, -0.125, -0.125]]
model:
  functional: pbe
  pseudos: {Si: GTH-PADE-q4}  # the LDA table under PBE, as in the paper
  smearing: none
basis:
  ecut_ha: 40
  kpoints: [8, 8, 8]
  fft_size: [45, 45, 45]
  symmetry: false
scf:
  tolerance: 1e-11
response:
  displacement_bohr: {atom: 1, vector: [10, 10, 10]}  # the sum of the three lattice vectors
  local_only: true
  strategy: bal
  preconditioner: none
  tolerance: 1e-9
  restart: 20
  occupation_threshold: 1e-6
  audit: true
