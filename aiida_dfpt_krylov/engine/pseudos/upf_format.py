"""A reader for norm-conserving files in the Unified Pseudopotential Format, versions 1 and 2.

Version 1 is not XML, and version 2 often only looks like it, so sections are found by their tags alone.
"""

import codecs
import re
from dataclasses import dataclass

import numpy as np

from ..errors import InputError

MAX_ANGULAR_MOMENTUM = 3
MAX_PROJECTORS = 32
MAX_RADIUS = 1000.0
MIN_MESH_SIZE = 3

FUNCTIONALS = {
    "lda": ("LDA", "PZ", "PW", "SLA PZ", "SLA PW", "SLA VWN"),
    "pbe": ("PBE", "SLA PW PBX PBC", "SLA PW PBE PBE"),
    "pbesol": ("PBESOL", "SLA PW PSX PSC"),
}

Shell = tuple[str, int, float, np.ndarray]
"""A shell of the pseudo-atom: its label, angular momentum and occupation, and r times its orbital."""


@dataclass(frozen=True, eq=False)
class RadialData:
    """What a file holds, in Hartree and bohr."""

    element: str
    valence: float
    functional: str | None
    r: np.ndarray
    jacobian: np.ndarray
    local: np.ndarray
    angular_momenta: list[int]
    r_times_projectors: np.ndarray
    """[projector, radial point], out to the radius of the widest projector."""
    coupling: np.ndarray
    core: np.ndarray | None
    shell_density: np.ndarray
    """4 pi r^2 times the pseudo-atom's density."""
    orbitals: tuple[Shell, ...] = ()
    total_momenta: list[float] | None = None
    """j of each projector, in a fully relativistic file."""


class _Damaged(Exception):
    """A damaged file. The message says what is wrong with it."""


class _Unsupported(Exception):
    """A kind of pseudopotential that the engine cannot use. The message names it."""


@dataclass(frozen=True)
class _Section:
    tag: str
    attributes: dict[str, str]
    body: str


def parse_upf(name: str, content: bytes) -> RadialData:
    """Read the file called `name`, or refuse it with the reason."""
    encoding = "utf-16" if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8"
    text = content.decode(encoding, errors="replace").upper()
    if "<PP_" not in text:
        raise InputError(f"'{name}' is not a UPF file. Give a norm-conserving pseudopotential in UPF, version 1 or 2.")
    try:
        return _read(text)
    except _Damaged as damage:
        raise InputError(f"The UPF file '{name}' is truncated or damaged: {damage}. Get a fresh copy.") from None
    except _Unsupported as kind:
        raise InputError(
            f"'{name}' is {kind}, which is not supported. Use a norm-conserving "
            "pseudopotential, from PseudoDojo or SG15 for example."
        ) from None


def _read(text: str) -> RadialData:
    if "<QE_PP:PSEUDO" in text:
        raise _Unsupported("in the XML schema that followed UPF version 2")
    version_2 = re.search(r"<UPF\s", text) is not None
    if version_2 and "</UPF>" not in text:
        raise _Damaged("it ends before </UPF>")
    text = text.rpartition("</PP_INFO>")[2] if text.find("</PP_INFO>") < text.rfind("<PP_MESH") else text
    header = _section(text, "PP_HEADER").attributes if version_2 else _header_v1(text)
    _refuse_unsupported(header)
    if any(key not in header for key in ("ELEMENT", "Z_VALENCE", "MESH_SIZE", "NUMBER_OF_PROJ", "CORE_CORRECTION")):
        raise _Damaged("its header is incomplete")
    size = _integer(header["MESH_SIZE"], "the mesh size", MIN_MESH_SIZE, len(text))
    count = _integer(header["NUMBER_OF_PROJ"], "the number of projectors", 0, MAX_PROJECTORS)

    def on_mesh(tag: str) -> np.ndarray:
        return _numbers(_section(text, tag).body, tag, size)

    r, jacobian, local = on_mesh("PP_R"), on_mesh("PP_RAB"), on_mesh("PP_LOCAL") / 2
    if r[0] < 0 or r[-1] > MAX_RADIUS or (np.diff(r) <= 0).any() or (jacobian < 0).any():
        raise _Damaged(f"its radial mesh does not rise within 0 to {MAX_RADIUS:.0f} bohr")
    valence = float(_numbers(header["Z_VALENCE"], "the valence charge", 1)[0])
    tail = min(int(np.searchsorted(r, 10.0)), size - 1)
    if valence <= 0 or abs(r[tail] * local[tail] + valence) > 0.05 * valence:
        raise _Damaged(f"its local potential does not end as that of a charge of {valence:g}")

    momenta, functions, coupling = (_projectors_v2 if version_2 else _projectors_v1)(text, count, size)
    if not np.allclose(coupling, coupling.T, atol=1e-8):
        raise _Damaged("PP_DIJ is not symmetric")
    projectors = np.zeros((count, max([MIN_MESH_SIZE, *map(len, functions)])))
    for row, function in zip(projectors, functions, strict=True):
        row[: len(function)] = function
    _check_projectors(projectors**2 @ jacobian[: projectors.shape[1]], coupling, header.get("GENERATED", ""))
    is_relativistic, orbitals = _logical(header.get("HAS_SO", "F")), _orbitals(text, size, version_2)
    return RadialData(
        element=header["ELEMENT"].capitalize(),
        valence=valence,
        functional=_functional(header.get("FUNCTIONAL", "")),
        r=r,
        jacobian=jacobian,
        local=local,
        angular_momenta=momenta,
        r_times_projectors=projectors,
        coupling=(coupling + coupling.T) / 4,
        core=on_mesh("PP_NLCC") if _logical(header["CORE_CORRECTION"]) else None,
        shell_density=on_mesh("PP_RHOATOM"),
        orbitals=_averaged_over_j(orbitals) if is_relativistic else orbitals,
        total_momenta=_total_momenta(text, momenta, coupling, version_2) if is_relativistic else None,
    )


def _total_momenta(text: str, momenta: list[int], coupling: np.ndarray, version_2: bool) -> list[float]:
    if version_2:
        words = [_section(text, f"PP_RELBETA.{n + 1}").attributes.get("JJJ", "") for n in range(len(momenta))]
    else:
        words = [line[1] for line in _lines(_section(text, "PP_ADDINFO").body) if len(line) == 2]
    totals = _numbers(" ".join(words), "the list of the projectors' j", len(momenta))
    if (np.abs(totals - momenta) != 0.5).any() or (totals < 0).any():
        raise _Damaged("a projector's j is not l + 1/2 or l - 1/2")
    if coupling[totals[:, None] != totals].any():
        raise _Damaged("PP_DIJ couples projectors of different j")
    return totals.tolist()


def _averaged_over_j(orbitals: tuple[Shell, ...]) -> tuple[Shell, ...]:
    """A fully relativistic file lists each shell twice, and shares its electrons between the two j."""
    shells: dict[tuple[str, int], list[Shell]] = {}
    for shell in orbitals:
        shells.setdefault(shell[:2], []).append(shell)
    if any(len(twins) > 2 or not label for (label, _), twins in shells.items()):
        return ()
    averaged = []
    for (label, ell), twins in shells.items():
        fillings, functions = np.array([twin[2] for twin in twins]), np.array([twin[3] for twin in twins])
        weights = (fillings + 1e-6) * np.sign(functions @ functions[0])
        averaged.append((label, ell, float(fillings.sum()), weights @ functions / np.abs(weights).sum()))
    return tuple(averaged)


def _check_projectors(norms: np.ndarray, coupling: np.ndarray, generator: str) -> None:
    """Older versions of ONCVPSP wrote zeros or stray memory for the third projector of a channel."""
    is_lost = coupling.any(axis=1) & (norms < 1e-30)
    is_normalised = np.abs(norms - 1) < 0.02
    if "ONCVPSP" in generator and 2 * is_normalised.sum() > len(norms):
        is_lost |= coupling.any(axis=1) & ~is_normalised
    if is_lost.any():
        raise _Damaged(
            f"projector {is_lost.argmax() + 1} holds zeros or stray numbers, as in some files of PseudoDojo 0.5 "
            "(0.5.1 mends those)"
        )


def _orbitals(text: str, size: int, version_2: bool) -> tuple[Shell, ...]:
    """The pseudo-atom's bound orbitals. Only a Hubbard U needs them, so a file may have none."""
    if "<PP_PSWFC" not in text:
        return ()
    body = _section(text, "PP_PSWFC").body
    if version_2:
        sections = [_section(body, tag) for tag in re.findall(r"<(PP_CHI\.\d+)", body)]
        shells = [
            (*(one.attributes.get(key, "") for key in ("LABEL", "L", "OCCUPATION")), one.body) for one in sections
        ]
    else:
        _, *parts = re.split(r"(?m)^[ \t]*(\S+)[ \t]+(\d)[ \t]+(\S+)[ \t]+WAVEFUNCTION.*$", body)
        shells = [tuple(parts[start : start + 4]) for start in range(0, len(parts), 4)]
    orbitals = [_numbers(shell[3], "PP_CHI", size) for shell in shells]
    try:
        found = [
            (label.lower(), _angular_momentum(ell), float(_numbers(filling, "PP_CHI", 1)[0]), orbital)
            for (label, ell, filling, _), orbital in zip(shells, orbitals, strict=True)
        ]
    except (_Damaged, _Unsupported):  # Converters often leave these attributes out.
        return ()
    return tuple(shell for shell in found if shell[2] >= 0 and shell[3].any())  # a negative occupation: unbound


def _refuse_unsupported(header: dict[str, str]) -> None:
    kind = header.get("PSEUDO_TYPE", "NC")
    if kind == "PAW" or _logical(header.get("IS_PAW", "F")):
        raise _Unsupported("a PAW data set")
    if kind in ("US", "USPP") or _logical(header.get("IS_ULTRASOFT", "F")):
        raise _Unsupported("an ultrasoft pseudopotential")
    if kind == "1/R" or _logical(header.get("IS_COULOMB", "F")):
        raise _Unsupported("a bare Coulomb potential")
    if kind not in ("NC", "SL"):
        raise _Unsupported(f"a pseudopotential of type '{kind[:20]}'")


def _header_v1(text: str) -> dict[str, str]:
    """The positional header of version 1, under the attribute names of version 2."""
    lines = _lines(_section(text, "PP_HEADER").body)
    if len(lines) < 11 or len(lines[10]) < 2:
        raise _Damaged("its header is incomplete")
    # A projector's line in PP_ADDINFO holds l and j; scalar-relativistic files may carry the section with j = 0.
    extra = _lines(_section(text, "PP_ADDINFO").body) if "<PP_ADDINFO" in text else []
    spin_orbit = any(_numbers(line[1], "PP_ADDINFO", 1)[0] for line in extra if len(line) == 2)
    return {
        "ELEMENT": lines[1][0],
        "PSEUDO_TYPE": lines[2][0],
        "CORE_CORRECTION": lines[3][0],
        "FUNCTIONAL": " ".join(" ".join(lines[4]).partition("EXCHANGE")[0].split()[:4]),
        "Z_VALENCE": lines[5][0],
        "MESH_SIZE": lines[9][0],
        "NUMBER_OF_PROJ": lines[10][1],
        "HAS_SO": "T" if spin_orbit else "F",
    }


def _projectors_v1(text: str, count: int, size: int) -> tuple[list[int], list[np.ndarray], np.ndarray]:
    momenta, functions, coupling = [], [], np.zeros((count, count))
    if not count:
        return [], [], coupling
    blocks = text.split("<PP_BETA")[1:]
    if len(blocks) != count:
        raise _Damaged(f"it holds {len(blocks)} projectors and announces {count}")
    for block in blocks:
        lines = _lines(_section("<PP_BETA" + block, "PP_BETA").body)
        if len(lines) < 3 or len(lines[0]) < 2:
            raise _Damaged("a PP_BETA section is incomplete")
        momenta.append(_angular_momentum(lines[0][1]))
        reach = _integer(lines[1][0], "a projector's length", 1, size)
        # Cutoff radii and a label may follow the values.
        functions.append(_numbers(" ".join([word for line in lines[2:] for word in line][:reach]), "PP_BETA", reach))
    lines = _lines(_section(text, "PP_DIJ").body)
    entries = lines[1:]
    if not lines or len(entries) != _integer(lines[0][0], "the length of PP_DIJ", 0, count**2):
        raise _Damaged("PP_DIJ is incomplete")
    for entry in entries:
        if len(entry) < 3:
            raise _Damaged("PP_DIJ is incomplete")
        i, j = (_integer(word, "an index in PP_DIJ", 1, count) - 1 for word in entry[:2])
        coupling[i, j] = coupling[j, i] = _numbers(entry[2], "PP_DIJ", 1)[0]
    return momenta, functions, coupling


def _projectors_v2(text: str, count: int, size: int) -> tuple[list[int], list[np.ndarray], np.ndarray]:
    if not count:
        return [], [], np.zeros((0, 0))
    sections = [_section(text, f"PP_BETA.{index + 1}") for index in range(count)]
    momenta = [_angular_momentum(section.attributes.get("ANGULAR_MOMENTUM", "")) for section in sections]
    reach = max(
        _integer(section.attributes.get("CUTOFF_RADIUS_INDEX", "0"), "a projector's length", 0, len(text)) or size
        for section in sections
    )
    functions = [_numbers(section.body, section.tag, size)[:reach] for section in sections]
    return momenta, functions, _numbers(_section(text, "PP_DIJ").body, "PP_DIJ", count**2).reshape(count, count)


def _section(text: str, tag: str) -> _Section:
    start = re.search(rf"<{re.escape(tag)}(?=[\s>/])", text)
    opening = start and re.compile(r"""((?:[^<>"']|"[^"]*+"|'[^']*+')*+)>""").match(text, start.end())
    if not opening:
        raise _Damaged(f"it has no {tag} section")
    pairs = re.findall(r"""\b(\w++)\s*=\s*(?:"([^"]*)"|'([^']*)')""", opening[1])
    attributes = {key: (double or single).strip() for key, double, single in pairs}
    if opening[1].endswith("/"):
        return _Section(tag, attributes, "")
    end = re.compile(rf"</{re.escape(tag)}\s*>").search(text, opening.end())
    if not end:
        raise _Damaged(f"its {tag} section does not end")
    return _Section(tag, attributes, text[opening.end() : end.start()])


def _lines(body: str) -> list[list[str]]:
    return [line.split() for line in body.splitlines() if line.strip()]


def _numbers(body: str, what: str, count: int) -> np.ndarray:
    words = body.replace("D", "E").replace(",", " ")
    try:
        try:
            values = np.array(words.split(), dtype=float)
        except ValueError:
            # Fortran drops the E of a three-digit exponent, and the space before a minus sign that fills its field.
            words = re.sub(r"(?<=\d)([-+]\d{3})(?![\d.])", r"E\1", words)
            values = np.array(re.sub(r"(?<=\d)-", " -", words).split(), dtype=float)
    except ValueError:
        raise _Damaged(f"{what} holds something that is not a number") from None
    if len(values) != count:
        raise _Damaged(f"{what} holds {len(values)} values where {count} are due")
    if not (np.abs(values) < 1e30).all():
        raise _Damaged(f"{what} holds a value that is not finite")
    return values


def _integer(word: str, what: str, lowest: int, highest: int) -> int:
    if not re.fullmatch(r"[0-9]{1,9}", word) or not lowest <= int(word) <= highest:
        raise _Damaged(f"{what} is '{word[:20]}'")
    return int(word)


def _angular_momentum(word: str) -> int:
    ell = _integer(word, "a projector's angular momentum", 0, 99)
    if ell > MAX_ANGULAR_MOMENTUM:
        raise _Unsupported(f"a pseudopotential with projectors beyond l = {MAX_ANGULAR_MOMENTUM}")
    return ell


def _logical(word: str) -> bool:
    value = word.strip(".")
    if value not in ("T", "TRUE", "F", "FALSE"):
        raise _Damaged(f"its header has '{word[:20]}' for true or false")
    return value.startswith("T")


def _functional(words: str) -> str | None:
    spelled = " ".join(word for word in re.split(r"[\s+-]+", words) if word not in ("", "NOGX", "NOGC"))
    return next((name for name, spellings in FUNCTIONALS.items() if spelled in spellings), spelled or None)
