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
  metal_elastic_range_factor: 1.5
  q_spacing_per_angstrom: 0.55
  # On two levels, the q mesh and the k meshes are the smallest with these ranges.
  # At 13.5 angstrom, the bands of cubic SrTiO3 between the computed q are 0.3 THz further off than at 15.6.
  insulator_q_range_angstrom: 15.5
  insulator_sternheimer_spacings: 6.5
  metal_sternheimer_spacings: 7.5
  metal_window_range_angstrom: 46
  wide_temperature_ha: 0.03
  coarse_k_error: 0.15
  metal_coarse_k_error: 0.07
  largest_correction_thz: 0.35
  two_level_relative_tolerance: 0.012
  two_level_scf_tolerance: 1.0e-5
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
  insulator_q_range_angstrom: 10
  insulator_sternheimer_spacings: 4.5
  metal_sternheimer_spacings: 5.5
  metal_window_range_angstrom: 28
  wide_temperature_ha: 0.04
  coarse_k_error: 0.3
  metal_coarse_k_error: 0.15
  largest_correction_thz: 1.0
  two_level_relative_tolerance: 0.02
  two_level_scf_tolerance: 3.0e-5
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
  insulator_q_range_angstrom: 22
  insulator_sternheimer_spacings: 10
  metal_sternheimer_spacings: 12
  metal_window_range_angstrom: 70
  wide_temperature_ha: 0.02
  coarse_k_error: 0.05
  metal_coarse_k_error: 0.03
  largest_correction_thz: 0.05
  two_level_relative_tolerance: 0.002
  two_level_scf_tolerance: 1.0e-8
  scf_tolerance: 1.0e-9
  qpoint_tolerance: 2.0e-4
  qpoint_relative_tolerance: 0
