"""Iterative solvers that know no physics. Vectors are rows."""
