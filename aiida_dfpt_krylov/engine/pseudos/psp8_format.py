"""A reader for ABINIT's format 8, as `doc/developers/psp8_info.md` of ABINIT describes it.

Six lines of header are followed by tables on one linear mesh, in Hartree and bohr: r times the projectors of each l,
the local potential, those of the spin-orbit part if any, and 4 pi times the model core density if any. With an
`extension_switch` of 1 or 3, which the description leaves out, 4 pi times the valence density comes last.
The spin-orbit part is skipped, which leaves the scalar-relativistic potential.
"""

import re
from collections.abc import Iterator

import numpy as np

from ..errors import InputError
from .upf_format import MAX_ANGULAR_MOMENTUM, MAX_PROJECTORS, MAX_RADIUS, MIN_MESH_SIZE, RadialData

FUNCTIONALS = {
    **dict.fromkeys((1, 2, 7, -1007, -1009, -1012, -1013, -1020), "lda"),
    **dict.fromkeys((11, -101130, -130101), "pbe"),
    **dict.fromkeys((-116133, -133116), "pbesol"),
}
"""By ABINIT's `ixc`. A negative one joins two of libxc's numbers."""
_HEADER = re.compile(rb"[^\n]*\n\s*\d+\.?\d*[ \t,]+\d[^\n]*\n\s*(\d+)[ \t,]+-?\d+[ \t,]+\d+[ \t,]+-?\d+[ \t,]+\d")
_BARE_EXPONENT = re.compile(r"(?<=\d)(?=[-+]\d{3}$)")
"""Fortran drops the letter from an exponent of three digits."""
_LARGEST_CHARGE_MISSING = 0.1

_Lines = Iterator[tuple[int, str]]


class _Damaged(Exception):
    """The message says what is wrong with the file."""


def is_of_abinit(name: str, content: bytes) -> bool:
    """The content decides. The name counts only for a file whose header is damaged."""
    return b"<PP_" not in content and (_format_number(content) is not None or name.lower().endswith(".psp8"))


def _format_number(content: bytes) -> int | None:
    """None unless the file starts as ABINIT's pseudopotentials do."""
    match = _HEADER.match(content[:4096])
    return int(match[1]) if match else None


def parse_psp8(name: str, content: bytes) -> RadialData:
    """Read the file called `name`, or refuse it with the reason."""
    if (code := _format_number(content)) not in (8, None):
        raise InputError(
            f"'{name}' is in ABINIT's format {code}, which is not supported. Use a norm-conserving pseudopotential in "
            "format psp8 or UPF, from PseudoDojo for example."
        )
    lines = list(enumerate(content.decode("latin-1").split("\n"), 1))[1:]
    try:
        return _read(name, (line for line in lines if line[1].strip()))
    except _Damaged as damage:
        raise InputError(f"The psp8 file '{name}' is truncated or damaged: {damage}. Get a fresh copy.") from None


def _read(name: str, lines: _Lines) -> RadialData:
    from ase.data import chemical_symbols

    number, valence = _numbers(lines, 2, "the atomic number and the valence")
    _, xc, l_max, l_local, size = _integers(lines, 5, "pspcod, pspxc, lmax, lloc and mmax")
    if number not in range(1, len(chemical_symbols)) or not 0 < valence <= number:
        raise _Damaged(f"no element has the atomic number {number:g} and a valence of {valence:g}")
    if min(l_max, l_local) < 0 or size < MIN_MESH_SIZE:
        raise _Damaged("lmax, lloc or mmax is out of range")
    core_radius, core_flag = _numbers(lines, 2, "rchrg and fchrg")
    counts = _integers(lines, l_max + 1, "nproj")
    (extension,) = _integers(lines, 1, "extension_switch")
    if extension not in range(4):
        raise InputError(f"'{name}' has extension_switch {extension}, which is not supported. Use a file with 0 to 3.")
    spin_orbit_counts = _integers(lines, l_max, "nprojso") if extension >= 2 else []
    if min(counts + spin_orbit_counts) < 0 or sum(counts) > MAX_PROJECTORS or any(counts[l_local : l_local + 1]):
        raise _Damaged("nproj is out of range, or gives projectors to the local channel")
    if any(counts[MAX_ANGULAR_MOMENTUM + 1 :]):
        raise InputError(f"'{name}' has projectors beyond l = {MAX_ANGULAR_MOMENTUM}. Use another pseudopotential.")

    momenta, energies, projectors = list[int](), list[float](), list[np.ndarray]()
    for ell in sorted({l_local, *(ell for ell, count in enumerate(counts) if count)}):
        if ell == l_local:
            _heading(lines, ell, 0, "the local potential")
            r, local = _table(lines, size, 1, "the local potential")
        else:
            energies += _heading(lines, ell, counts[ell], what := f"the projectors of l = {ell}")
            projectors += list(_table(lines, size, counts[ell], what)[1:])
            momenta += [ell] * counts[ell]
    for ell, count in enumerate(spin_orbit_counts, 1):
        if count:
            _heading(lines, ell, count, what := f"the spin-orbit projectors of l = {ell}")
            _table(lines, size, count, what)
    # The core's four derivatives are not needed, but a last line without them shows that the file is cut short.
    core = _table(lines, size, 5, "the model core charge")[1] / (4 * np.pi) if core_flag > 0 else None
    density = _table(lines, size, 1, "the valence density")[1] if extension % 2 else np.zeros(size)

    if not 0 < r[-1] < MAX_RADIUS or not np.allclose(r, np.linspace(0, r[-1], size), rtol=0, atol=1e-6):
        raise _Damaged("its mesh is not a linear one from r = 0")
    if abs(r[-1] * local[-1] + valence) > _LARGEST_CHARGE_MISSING * valence:
        raise _Damaged(f"its local potential does not end as that of {valence:g} charges")
    tabulated = np.array(projectors).reshape(-1, size)
    reach = max(np.flatnonzero(tabulated.any(axis=0)), default=0) + MIN_MESH_SIZE
    return RadialData(
        element=chemical_symbols[int(number)],
        valence=valence,
        functional=FUNCTIONALS.get(xc, f"ixc {xc}"),
        r=r,
        jacobian=np.full(size, r[-1] / (size - 1)),
        local=local,
        angular_momenta=momenta,
        r_times_projectors=tabulated[:, :reach],
        coupling=np.diag(energies),
        core=None if core is None else np.where(r <= core_radius + 1e-6, core, 0.0),
        shell_density=r**2 * density,
    )


def _numbers(lines: _Lines, count: int, what: str) -> list[float]:
    """The first numbers of the next line. What follows them is a comment."""
    place, line = next(lines, (0, ""))
    if not place:
        raise _Damaged(f"it ends before or within {what}")
    words = line.upper().replace("D", "E").replace(",", " ").split()[:count]
    try:
        values = [float(_BARE_EXPONENT.sub("E", word)) for word in words]
    except ValueError:
        values = []
    if len(values) < count or not np.isfinite(values).all():
        raise _Damaged(f"line {place} lacks the {count} numbers of {what}")
    return values


def _integers(lines: _Lines, count: int, what: str) -> list[int]:
    values = _numbers(lines, count, what)
    if any(value % 1 for value in values):
        raise _Damaged(f"{what} must be whole numbers")
    return [int(value) for value in values]


def _heading(lines: _Lines, ell: int, count: int, what: str) -> list[float]:
    """The energies of a block's projectors."""
    label, *energies = _numbers(lines, 1 + count, what)
    if label != ell:
        raise _Damaged(f"the block of {what} is labelled {label:g}")
    return energies


def _table(lines: _Lines, size: int, count: int, what: str) -> np.ndarray:
    """[column, radial point]: the radius, and `count` functions."""
    columns = np.array([_numbers(lines, 2 + count, what) for _ in range(size)]).T
    if not np.array_equal(columns[0], np.arange(1, size + 1)):
        raise _Damaged(f"the lines of {what} are not numbered from 1 to {size}")
    return columns[1:]
