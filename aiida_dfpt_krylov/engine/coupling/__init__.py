"""Electron-phonon matrix elements between all pairs of states at the Fermi surface.

Near one energy and within one atom's cell, all Bloch states are combinations of a few dozen functions (`cells`). So a
state is a short vector (`states`), and a first-order potential is a small matrix for each atom, which can be
interpolated in q like a force constant (`potentials`). No orbital is ever needed at k + q on the grid.
"""
