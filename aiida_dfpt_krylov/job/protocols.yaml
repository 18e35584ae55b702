# `balanced` is complete. The others list only what differs from it.
balanced:
  functional: pbe
  smearing: cold
  temperature_ha: 0.01
  k_spacing_per_angstrom: 0.22
  # Phonons feel the Fermi surface far more than the energy does.
  metal_phonon_k_spacing_per_angstrom: 0.11
  q_spacing_per_angstrom: 0.55
  scf_tolerance: 1.0e-7
  dyson_tolerance: 1.0e-7
  # Force constants from DFPT are variational: their error is of second order in the residual.
  qpoint_tolerance: 5.0e-3
  dielectric_tolerance: 1.0e-4
  supercell_tolerance: 1.0e-4

fast:
  temperature_ha: 0.015
  k_spacing_per_angstrom: 0.35
  metal_phonon_k_spacing_per_angstrom: 0.2
  q_spacing_per_angstrom: 0.9
  scf_tolerance: 1.0e-6
  dyson_tolerance: 1.0e-5
  qpoint_tolerance: 2.0e-2
  dielectric_tolerance: 1.0e-3
  supercell_tolerance: 1.0e-3

stringent:
  temperature_ha: 0.005
  k_spacing_per_angstrom: 0.15
  metal_phonon_k_spacing_per_angstrom: 0.078
  q_spacing_per_angstrom: 0.4
  scf_tolerance: 1.0e-9
  dyson_tolerance: 1.0e-9
  qpoint_tolerance: 2.0e-4
  dielectric_tolerance: 1.0e-6
  supercell_tolerance: 1.0e-6
