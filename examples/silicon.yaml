# The response of silicon's density to a displacement of one atom, with its residual checked afterwards.
task: dyson
structure:
  cell_angstrom: [[0, 2.715, 2.715], [2.715, 0, 2.715], [2.715, 2.715, 0]]
  symbols: [Si, Si]
  scaled_positions: [[0, 0, 0], [0.25, 0.25, 0.25]]
model:
  functional: pbe
  smearing: none
basis:
  ecut_ha: 20
  kpoints: [6, 6, 6]
response:
  displacement_bohr: {atom: 1, vector: [1, 0, 0]}
  tolerance: 1e-8
  audit: true
