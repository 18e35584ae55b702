# `balanced` is complete. The others list only what differs from it. A task's own values are in its file.
balanced:
  functional: pbe
  smearing: cold
  temperature_ha: 0.01
  k_spacing_per_angstrom: 0.22
  # For phonons the k mesh is chosen by its range: the shortest lattice vector of its supercell.
  insulator_phonon_decay_lengths: 5.8
  metal_phonon_range_angstrom: 42
  simple_metal_phonon_range_angstrom: 66
  q_spacing_per_angstrom: 0.55
  scf_tolerance: 1.0e-7
  # Force constants from DFPT are variational: their error is of second order in the residual.
  qpoint_tolerance: 5.0e-3
  qpoint_relative_tolerance: 4.0e-4

fast:
  temperature_ha: 0.015
  k_spacing_per_angstrom: 0.35
  insulator_phonon_decay_lengths: 4.0
  metal_phonon_range_angstrom: 28
  simple_metal_phonon_range_angstrom: 40
  q_spacing_per_angstrom: 0.9
  scf_tolerance: 1.0e-6
  qpoint_tolerance: 2.0e-2
  qpoint_relative_tolerance: 1.0e-3

stringent:
  temperature_ha: 0.005
  k_spacing_per_angstrom: 0.15
  insulator_phonon_decay_lengths: 8.5
  metal_phonon_range_angstrom: 70
  simple_metal_phonon_range_angstrom: 95
  q_spacing_per_angstrom: 0.4
  scf_tolerance: 1.0e-9
  qpoint_tolerance: 2.0e-4
  qpoint_relative_tolerance: 0
