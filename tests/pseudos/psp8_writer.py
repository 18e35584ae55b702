"""psp8 files for tests: the GTH pseudopotentials of `upf_writer`, laid out as ABINIT's description of format 8 says."""

import numpy as np
from ase.data import atomic_numbers

from aiida_dfpt_krylov.engine.pseudos import load_pseudopotential
from tests.pseudos.upf_writer import ATOM_RADIUS, CORE_RADIUS, gaussian_density, gth_local, gth_projectors


def psp8_text(element="Si", name="GTH-PADE", *, label=None, core_charge=0.0, extension=1, l_local=4):
    """`label` passes the potential off as another element's. An `extension` of 2 or 3 adds a spin-orbit block."""
    gth, r = load_pseudopotential(element, name), 0.02 * np.arange(401)
    l_max = max(len(gth.channels) - 1, l_local % 4)
    blocks, counts = {l_local: [f"{l_local}", *_table(r, [gth_local(gth, r)])]}, [0] * 5
    for channel in (channel for channel in gth.channels if len(channel.coupling)):
        ell, (energies, mixing) = channel.angular_momentum, np.linalg.eigh(channel.coupling)
        shapes = mixing.T @ [r * shape for own, shape in gth_projectors(gth, r) if own == ell]
        blocks[ell], counts[ell] = [f"{ell} {_fortran(energies)}", *_table(r, shapes)], len(energies)
    lines = [
        f"{element}  tabulated from GTH",
        f"{atomic_numbers[label or element]:.4f} {gth.valence:.4f} 260101  zatom,zion,pspd",
        f"8 {7 if gth.functional == 'lda' else 11} {l_max} {l_local} {len(r)} 0  pspcod,pspxc,lmax,lloc,mmax,r2well",
        f"{r[-1]:.8f} {float(core_charge > 0):.8f} 0.00000000  rchrg fchrg qchrg",
        f"{' '.join(map(str, counts))}  nproj",
        f"{extension} 1  extension_switch",
        *["1 0 0  nprojso"] * (extension > 1),
        *(line for ell in sorted(blocks) for line in blocks[ell]),
        *(["1 1.0D-01", *_table(r, [r**2 * np.exp(-(r**2))])] if extension > 1 else []),
    ]
    if core_charge:
        lines += _table(r, [4 * np.pi * gaussian_density(core_charge, CORE_RADIUS, r), *[0 * r] * 4])
    if extension % 2:
        lines += _table(r, [4 * np.pi * gaussian_density(gth.valence, ATOM_RADIUS, r)])
    return "\n".join(lines) + "\n"


def _table(r, functions):
    return [f"{index} {_fortran(row)}" for index, row in enumerate(np.transpose([r, *functions]), 1)]


def _fortran(values):
    """As Fortran writes them, without the letter if the exponent has three digits."""
    words = (f"{value:.13E}" for value in values)
    return " ".join(word.replace("E", "" if word[-4] in "+-" else "D") for word in words)
