"""How an eigensolver builds its subspaces: of single vectors, or of pairs of which it computes only one."""

from collections.abc import Callable

import numpy as np

from .blocks import norms, orthonormal_complement, overlaps


class Subspaces:
    """Every row stands for itself alone."""

    multiplicity = 1

    def whole(self, rows: np.ndarray) -> np.ndarray:
        """All the vectors that `rows` stand for."""
        return rows

    def whole_coefficients(self, rows: np.ndarray) -> np.ndarray:
        """The same for coefficients in a basis that came from `whole`."""
        return rows

    def representatives(self, eigenvectors: np.ndarray) -> np.ndarray:
        """The rows that stand for these coefficients of eigenvectors, which are in the order of their values."""
        return eigenvectors

    def start(self, guess: np.ndarray) -> np.ndarray:
        """Rows that stand for about the span of `guess`."""
        return guess

    def complement(self, rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
        return orthonormal_complement(rows, basis)

    def span(self, eigenvectors: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Orthonormal coefficients for both sets of them."""
        return np.linalg.qr(np.vstack([eigenvectors, others]).T)[0].T


class KramersPairs(Subspaces):
    """For an operator that commutes with an antiunitary map `partner`, whose square is -1.

    Each vector is orthogonal to its partner, and both have the same eigenvalue. So one of them stands for both, which
    halves the applications of the operator and the dense algebra. In a basis each vector is followed by its partner.
    """

    multiplicity = 2

    def __init__(self, partner: Callable[[np.ndarray], np.ndarray]) -> None:
        self._partner = partner

    def whole(self, rows: np.ndarray) -> np.ndarray:
        return _interleaved(rows, self._partner(rows))

    def whole_coefficients(self, rows: np.ndarray) -> np.ndarray:
        partners = np.empty_like(rows)
        partners[:, ::2], partners[:, 1::2] = -rows[:, 1::2].conj(), rows[:, ::2].conj()
        return _interleaved(rows, partners)

    def representatives(self, eigenvectors: np.ndarray) -> np.ndarray:
        """Every other one, cleaned of round-off. A level of more than two comes in any order, and needs pivoting."""
        pairs = self.whole_coefficients(eigenvectors[::2])
        errors = overlaps(pairs[::2], pairs) - np.eye(len(pairs), dtype=pairs.dtype)[::2]
        if np.abs(errors).max(initial=0) ** 2 < np.finfo(pairs.dtype).eps:
            return pairs[::2] - errors @ pairs / 2
        left, chosen = eigenvectors.copy(), np.empty_like(eigenvectors[::2])
        for number, row in enumerate(chosen):
            lengths = norms(left[: 2 * number + 2])
            row[:] = left[lengths.argmax()] / lengths.max()
            pair = self.whole_coefficients(row[None])
            left -= (left @ pair.conj().T) @ pair
        return chosen

    def start(self, guess: np.ndarray) -> np.ndarray:
        units = guess / norms(guess)[:, None]
        if np.abs(np.vecdot(self._partner(units[::2]), units[1::2])).min() > 0.9:
            return units[::2]
        return self._orthonormal(units, 0.0, len(guess))[0]

    def complement(self, rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
        return orthonormal_complement(rows, basis, self._orthonormal)

    def span(self, eigenvectors: np.ndarray, others: np.ndarray) -> np.ndarray:
        small = KramersPairs(lambda rows: self.whole_coefficients(rows)[1::2])
        return np.vstack([eigenvectors, small.complement(others, small.whole(eigenvectors))])

    def _orthonormal(self, rows: np.ndarray, smallest: float, most: int | None = None) -> tuple[np.ndarray, float]:
        whole = self.whole(rows)
        squares, directions = np.linalg.eigh(self.whole_coefficients(overlaps(rows, whole)))
        count = most or 2 * int((squares[::2] > smallest**2).sum())
        if count == len(whole):  # Loewdin's symmetric choice keeps the pairs.
            transform = directions[::2] / np.sqrt(squares) @ directions.conj().T
        else:
            longest = self.representatives(directions.conj().T[::-1][:count])
            transform = longest / np.sqrt(squares[::-2][: count // 2, None])
        return transform @ whole, np.abs(transform).max(initial=0)


def _interleaved(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.stack([first, second], axis=1).reshape(2 * len(first), first.shape[1])
