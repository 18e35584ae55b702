"""Pseudopotential nodes from CP2K names, paths and aiida-pseudo families, and back to what the engine reads."""

import hashlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

from aiida import orm
from aiida.manage import get_config
from aiida_pseudo.data.pseudo import PseudoPotentialData, Psp8Data, UpfData
from ase.data import chemical_symbols

from aiida_dfpt_krylov.data.gth import GthData
from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.pseudos import is_gth_name, load_pseudopotential
from aiida_dfpt_krylov.engine.pseudos.psp8_format import is_of_abinit
from aiida_dfpt_krylov.parsing.writing import atomic_file

PseudoData: TypeAlias = GthData | UpfData | Psp8Data
STRINGENCY_OF_PROTOCOL = {"fast": "low", "balanced": "normal", "stringent": "high"}
"""PseudoDojo's names for its three recommended cutoffs."""


def pseudo_nodes(sources: Mapping[str, str | Path | PseudoData]) -> dict[str, PseudoData]:
    """A node for each element's CP2K name or path: the stored one if there is one, else a new, unstored one."""
    return {element: _pseudo_node(element, source) for element, source in _by_element(sources).items()}


def pseudo_sources(pseudos: Mapping[str, PseudoData]) -> dict[str, str]:
    """For each element the CP2K name, or the path of a lasting copy of the file in AiiDA's folder."""
    return {
        element: node.name if isinstance(node, GthData) else str(_cached_copy(node))
        for element, node in _by_element(pseudos).items()
    }


def family_pseudos(
    label: str, elements: Iterable[str], protocol: str | None = None
) -> tuple[dict[str, PseudoData], float | None]:
    """The nodes of an aiida-pseudo family, and the cutoff in Hartree that it recommends for them, if it does."""
    query = orm.QueryBuilder().append(orm.Group, filters={"type_string": {"like": "pseudo.family%"}})
    families = {group.label: group for group in query.all(flat=True)}
    if label not in families:
        known = f"Name one of {', '.join(sorted(families))}, or install" if families else "Install"
        raise InputError(f"There is no pseudopotential family '{label}'. {known} it with `aiida-pseudo install`.")
    family, elements = families[label], tuple(dict.fromkeys(elements))
    if missing := [element for element in elements if element not in family.elements]:
        raise InputError(f"The family '{label}' has no pseudopotential for {', '.join(missing)}. Choose another.")
    pseudos = pseudo_nodes({element: family.get_pseudo(element) for element in elements})

    stringencies = family.get_cutoff_stringencies() if hasattr(family, "get_cutoff_stringencies") else ()
    if not stringencies:
        return pseudos, None
    wanted = STRINGENCY_OF_PROTOCOL.get(protocol or "")
    stringency = wanted if wanted in stringencies else None
    return pseudos, float(family.get_recommended_cutoffs(elements=elements, stringency=stringency, unit="hartree")[0])


def _by_element(sources: Mapping[str, Any]) -> dict[str, Any]:
    """aiida-pseudo's `family.get_pseudos(structure=...)` keys its nodes by kind names, such as Fe1 and Fe2."""
    found: dict[str, Any] = {}
    for name, source in sources.items():
        is_kind = name not in chemical_symbols and isinstance(source, GthData | PseudoPotentialData)
        other = found.setdefault(source.element if is_kind else name, source)
        if other is not source and getattr(other, "uuid", None) != getattr(source, "uuid", ""):
            raise InputError(
                f"The kind {name} has another pseudopotential than its element. Give one for each element."
            )
    return found


def _pseudo_node(element: str, source: str | Path | PseudoData) -> PseudoData:
    if isinstance(source, GthData | UpfData | Psp8Data):
        if source.element != element:
            raise InputError(f"The pseudopotential given for {element} is one for {source.element}. Give its own.")
        return source
    if not isinstance(source, str | Path):
        raise InputError(
            f"The pseudopotential of {element} is a {type(source).__name__}. "
            "Give a CP2K name, or a norm-conserving file as a path or as aiida-pseudo's UpfData or Psp8Data."
        )
    if is_gth_name(str(source)):
        node = GthData(element, str(source))
        filters = {"attributes.element": element, "attributes.name": node.name}
        return orm.QueryBuilder().append(GthData, filters=filters).first(flat=True) or node
    return _file_node(element, Path(source))


def _file_node(element: str, path: Path) -> UpfData | Psp8Data:
    valence, content = load_pseudopotential(element, str(path)).valence, path.read_bytes()
    kind: Any = Psp8Data if is_of_abinit(path.name, content) else UpfData
    md5 = hashlib.md5(content, usedforsecurity=False).hexdigest()
    if stored := orm.QueryBuilder().append(kind, filters={"attributes.md5": md5}).first(flat=True):
        return stored
    # These classes parse the header, and fail on files that the engine reads: Latin-1 text, an upper-case element.
    node = kind.__new__(kind)
    orm.Data.__init__(node)
    PseudoPotentialData.set_file(node, path)
    node.element = element
    node.base.attributes.set("z_valence", valence)
    return node


def _cached_copy(node: UpfData | Psp8Data) -> Path:
    path = Path(get_config().dirpath, "dfpt-krylov", "pseudos", node.md5, Path(node.filename).name)
    content = node.get_content(mode="rb")
    if not path.is_file() or path.read_bytes() != content:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_file(path) as stream:
            stream.write(content)
    return path
