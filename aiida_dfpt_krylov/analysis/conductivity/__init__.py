"""Phonon lifetimes and the lattice thermal conductivity, through phono3py."""
