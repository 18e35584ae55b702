"""The crystal, its symmetry, k-points, plane waves and Fourier transforms."""
