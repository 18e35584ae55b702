"""Fourier transforms between blocks of orbitals and the real-space grid.

`fused.py` implements `interface.py` with compiled kernels (`planes.py`, `simd.py`, `machine_code.py`), and `plain.py`
with NumPy alone.
`orbitals.py` chooses between them, and `spinors.py` extends either to two components.
"""
