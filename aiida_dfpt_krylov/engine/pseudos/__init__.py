"""Norm-conserving pseudopotentials, GTH, UPF and psp8, behind one interface of radial form factors."""

from functools import lru_cache
from pathlib import Path

from ..errors import InputError
from .base import Channel, Pseudopotential
from .gth_table import default_name, is_gth_name, load_gth
from .psp8_format import is_of_abinit, parse_psp8
from .upf import INTEGRATION_RADIUS, Upf
from .upf_format import RadialData, parse_upf

__all__ = ["Channel", "Pseudopotential", "default_name", "functional_warning", "is_gth_name", "load_pseudopotential"]

MAX_FILE_MIB = 32


def load_pseudopotential(element: str, source: str, radial_cutoff_bohr: float | None = None) -> Pseudopotential:
    """The pseudopotential that a CP2K name such as `GTH-PBE-q3`, or the path of a UPF or psp8 file, stands for.

    `radial_cutoff_bohr` ends the integrals of a file's local potential. GTH's are analytic.
    """
    if is_gth_name(source):
        return load_gth(element, source)
    path = Path(source)
    try:
        if not path.is_file():
            raise InputError(
                f"The pseudopotential of {element}, '{source}', is neither a file nor a CP2K name such as GTH-PBE-q4. "
                "Check the path or the spelling."
            )
        if path.stat().st_size > MAX_FILE_MIB * 2**20:
            raise InputError(
                f"'{source}' is larger than {MAX_FILE_MIB} MiB, which no pseudopotential is. Check the path."
            )
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the pseudopotential '{source}': {error.strerror}. Check the path.") from error
    pseudo = _load_upf(path.name, content, radial_cutoff_bohr or INTEGRATION_RADIUS)
    if pseudo.element != element:
        raise InputError(f"'{path.name}' is a pseudopotential for {pseudo.element}. Give one for {element}.")
    return pseudo


def functional_warning(pseudo: Pseudopotential, functional: str) -> str | None:
    """What to tell a user who runs `pseudo` with another functional than the one it was generated for."""
    if pseudo.functional in (None, functional):
        return None
    return (
        f"The pseudopotential {pseudo.name} of {pseudo.element} was generated for the functional "
        f"{pseudo.functional}, but this run uses {functional}."
    )


@lru_cache(maxsize=128)
def _load_upf(name: str, content: bytes, local_radius: float) -> Upf:
    return Upf(name, _parsed(name, content), local_radius)


@lru_cache(maxsize=128)
def _parsed(name: str, content: bytes) -> RadialData:
    return parse_psp8(name, content) if is_of_abinit(name, content) else parse_upf(name, content)
