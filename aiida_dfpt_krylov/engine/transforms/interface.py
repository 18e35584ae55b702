"""What the engine does with orbitals and fields on the real-space grid."""

from abc import ABC, abstractmethod

import numpy as np

from ..basis.fields import Shape


class Grid(ABC):
    """The memory layout of values on the grid. Callers may index the leading axes of packed values, and no others."""

    def __init__(self, shape: Shape, dtype: type | np.dtype) -> None:
        self.shape, self.dtype, self.real = shape, np.dtype(dtype), np.finfo(dtype).dtype

    @abstractmethod
    def zeros(self, leading: Shape, parts: int = 2) -> np.ndarray:
        """Packed complex values, or real ones with `parts` = 1."""

    @abstractmethod
    def pack(self, values: np.ndarray) -> np.ndarray:
        """From real or complex values [..., x, y, z]."""

    @abstractmethod
    def factors(self, values: np.ndarray) -> np.ndarray:
        """Real values, laid out so that packed complex ones can be multiplied by them entry by entry."""

    @abstractmethod
    def unpack(self, packed: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def add_combinations(self, target: np.ndarray, matrix: np.ndarray, packed: np.ndarray) -> None:
        """target += matrix @ packed, for lists of packed complex fields."""

    @abstractmethod
    def triple_sums(self, left: np.ndarray, fields: np.ndarray, right: np.ndarray) -> np.ndarray:
        """[a, b, c]: the sum over n and the grid of conj(left[n, a]) fields[b] right[n, c], for a few n.

        All three are lists of packed complex values. a, b and c each run over the same 3N, and faster than n.
        """


class Transform(ABC):
    """u(r) = sum of c_G exp(i G.r), up to a phase that it shares with the transform of its `partner` waves.

    Orbitals are rows of coefficients, and values on the grid are packed by `grid`. Neither direction is normalised:
    going there and back multiplies by the number of grid points.
    """

    grid: Grid

    @abstractmethod
    def multiply(self, potential: np.ndarray, orbitals: np.ndarray) -> np.ndarray:
        """The coefficients of the orbitals times a real potential."""

    @abstractmethod
    def to_grid(self, orbitals: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def from_products(self, orbitals: np.ndarray, fields: np.ndarray) -> np.ndarray:
        """The coefficients of each orbital times each field, both on the grid. The field's index runs fastest."""

    @abstractmethod
    def add_products(self, fields: np.ndarray, orbitals: np.ndarray, rows: np.ndarray) -> None:
        """The adjoint of `from_products`: add to each field its rows, each times the conjugate of its orbital."""

    @abstractmethod
    def add_squares(self, density: np.ndarray, orbitals: np.ndarray, weights: np.ndarray) -> None:
        """Add the sum of weight |u(r)|^2 to a real field."""


class FieldTransform(ABC):
    """`FieldBasis.to_grid` and `from_grid` for a list of complex fields, with values packed by `grid`."""

    grid: Grid

    @abstractmethod
    def to_grid(self, fields: np.ndarray, /) -> np.ndarray: ...

    @abstractmethod
    def from_grid(self, values: np.ndarray) -> np.ndarray: ...
