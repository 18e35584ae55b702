"""Derivatives of the energy, from solutions of the Dyson equation."""
