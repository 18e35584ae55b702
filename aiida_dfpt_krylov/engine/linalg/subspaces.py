"""How an eigensolver builds its subspaces: of single vectors, or of pairs of which it computes only one."""

from collections.abc import Callable

import numpy as np

from .blocks import norms, orthonormal_complement, overlaps

_PAIRED_OVERLAP = 0.9


class Subspaces:
    """Every row stands for itself alone."""

    multiplicity = 1

    def write(self, target: np.ndarray, rows: np.ndarray) -> None:
        """Fill `target` with all the vectors that `rows` stand for."""
        target[...] = rows

    def whole(self, rows: np.ndarray) -> np.ndarray:
        """Those vectors as an array."""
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

    def __init__(self, partner: Callable[[np.ndarray, np.ndarray], object]) -> None:
        """`partner` takes rows, and the array to write their partners into."""
        self._partner = partner

    def write(self, target: np.ndarray, rows: np.ndarray) -> None:
        target[::2] = rows
        self._partner(rows, target[1::2])

    def whole(self, rows: np.ndarray) -> np.ndarray:
        self.write(target := np.empty((2 * len(rows), rows.shape[1]), rows.dtype), rows)
        return target

    def whole_coefficients(self, rows: np.ndarray) -> np.ndarray:
        return _COEFFICIENTS.whole(rows)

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
        lengths, partners = norms(guess), np.empty_like(guess[::2])
        self._partner(guess[::2], partners)
        if (np.abs(np.vecdot(partners, guess[1::2])) > _PAIRED_OVERLAP * lengths[::2] * lengths[1::2]).all():
            return guess[::2]
        return self._orthonormal(guess / lengths[:, None], 0.0, len(guess))[0]

    def complement(self, rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
        return orthonormal_complement(rows, basis, self._orthonormal)

    def span(self, eigenvectors: np.ndarray, others: np.ndarray) -> np.ndarray:
        return np.vstack([eigenvectors, _COEFFICIENTS.complement(others, _COEFFICIENTS.whole(eigenvectors))])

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


def _partner_coefficients(rows: np.ndarray, out: np.ndarray) -> None:
    out[:, ::2], out[:, 1::2] = -rows[:, 1::2].conj(), rows[:, ::2].conj()


_COEFFICIENTS = KramersPairs(_partner_coefficients)
