"""UPF files for tests: a GTH pseudopotential tabulated from its real-space formulas, with a model core if asked."""

from math import gamma

import numpy as np
from scipy.linalg import block_diag
from scipy.special import erf

from aiida_dfpt_krylov.engine.pseudos import load_pseudopotential

CORE_RADIUS = 0.7
ATOM_RADIUS = 1.4


def gth_local(gth, r):
    x = np.maximum(r, 1e-12) / gth.local_radius
    polynomial = sum(c * x ** (2 * n) for n, c in enumerate(gth.local_coefficients))
    return -gth.valence * erf(x / np.sqrt(2)) / (x * gth.local_radius) + np.exp(-(x**2) / 2) * polynomial


def gth_projectors(gth, r):
    """Pairs of l and p(r)."""
    pairs = []
    for channel in gth.channels:
        ell, radius = channel.angular_momentum, channel.radius
        for i in range(1, len(channel.coupling) + 1):
            order = ell + (4 * i - 1) / 2
            shape = r ** (ell + 2 * (i - 1)) * np.exp(-(r**2) / (2 * radius**2))
            pairs.append((ell, np.sqrt(2) * shape / (radius**order * np.sqrt(gamma(order)))))
    return pairs


def gaussian_density(charge, radius, r):
    return charge * np.exp(-(r**2) / (2 * radius**2)) / (2 * np.pi * radius**2) ** 1.5


def upf_text(
    element="Si",
    name="GTH-PADE",
    *,
    version=2,
    core_charge=0.0,
    logarithmic=False,
    orbitals=(),
    tail_noise=0.0,
    spin_orbit=None,
    **header,
):
    """The text of the file. `header` replaces attributes of the version 2 header; version 1 uses those it has.

    `orbitals` are (l, occupation, radius) of shells r^l exp(-r^2 / 2 radius^2), which are written unnormalised.
    `tail_noise` is added to the local potential beyond 6.5 bohr.
    `spin_orbit` makes the file fully relativistic: each coupling is multiplied by 1 + `spin_orbit` L.S.
    """
    gth = load_pseudopotential(element, name)
    if logarithmic:
        r = np.exp(-10 + 0.0125 * np.arange(1100))
        jacobian = 0.0125 * r
    else:
        r, jacobian = 0.01 * np.arange(1200), np.full(1200, 0.01)
    projectors = gth_projectors(gth, r)
    coupling = 2 * block_diag(*(channel.coupling for channel in gth.channels)) if projectors else np.zeros((0, 0))
    if spin_orbit is not None:
        projectors, coupling, totals = _split_by_j(projectors, coupling, spin_orbit)
    reach = int(np.searchsorted(r, 6.0))
    header = {
        "element": element,
        "pseudo_type": "NC",
        "is_ultrasoft": "F",
        "is_paw": "F",
        "has_so": "F" if spin_orbit is None else "T",
        "core_correction": "T" if core_charge else "F",
        "functional": {"lda": "SLA PW NOGX NOGC", "pbe": "SLA PW PBX PBC"}[gth.functional],
        "z_valence": f"{gth.valence:.2f}",
        "l_max": max((ell for ell, _ in projectors), default=-1),
        "mesh_size": len(r),
        "number_of_wfc": len(orbitals),
        "number_of_proj": len(projectors),
    } | header
    parts = [
        _section("PP_INFO", "Tabulated from a GTH pseudopotential\n"),
        _header_v1(header) if version == 1 else f"<PP_HEADER\n{_attributes(header)}/>\n",
        _section("PP_MESH", _section("PP_R", _columns(r)) + _section("PP_RAB", _columns(jacobian))),
        _section("PP_NLCC", _columns(gaussian_density(core_charge, CORE_RADIUS, r))) if core_charge else "",
        _section("PP_LOCAL", _columns(2 * (gth_local(gth, r) + tail_noise * (r > 6.5)))),
        _section("PP_NONLOCAL", (_nonlocal_v1 if version == 1 else _nonlocal_v2)(r, projectors, coupling, reach)),
        _section("PP_PSWFC", _orbitals(r, orbitals, version)),
        _section("PP_RHOATOM", _columns(4 * np.pi * r**2 * gaussian_density(gth.valence, ATOM_RADIUS, r))),
    ]
    if spin_orbit is not None and version == 2:
        lines = [f'<PP_RELBETA.{n} lll="{ell}" jjj="{j}"/>\n' for n, (ell, j) in enumerate(totals, 1)]
        parts.append(_section("PP_SPIN_ORB", "".join(lines)))
    elif spin_orbit is not None:
        parts.append(_section("PP_ADDINFO", "".join(f"{ell} {j}\n" for ell, j in totals) + "-8 100 14 0.01\n"))
    return '<UPF version="2.0.1">\n' + "".join(parts) + "</UPF>\n" if version == 2 else "".join(parts)


def _split_by_j(projectors, coupling, strength):
    """Each projector once for each j, their coupling, and their (l, j)."""
    split = [(n, ell, j) for n, (ell, _) in enumerate(projectors) for j in (ell - 0.5, ell + 0.5) if j > 0]
    rows, ell, j = map(np.array, zip(*split, strict=True))
    l_dot_s = (j * (j + 1) - ell * (ell + 1) - 0.75) / 2
    coupling = coupling[np.ix_(rows, rows)] * (j[:, None] == j) * (1 + strength * l_dot_s)
    return [projectors[n] for n in rows], coupling, [one[1:] for one in split]


def write_upf(path, element="Si", name="GTH-PADE", **options):
    """Write the file and return its path as a string, ready for `model.pseudos`."""
    path.write_text(upf_text(element, name, **options))
    return str(path)


def _orbitals(r, orbitals, version):
    text = ""
    for index, (ell, occupation, radius) in enumerate(orbitals, 1):
        label, values = f"3{'SPDF'[ell]}", _columns(r ** (ell + 1) * np.exp(-(r**2) / (2 * radius**2)))
        if version == 1:
            text += f"{label}  {ell}  {occupation:.2f}  Wavefunction\n{values}"
        else:
            text += _section(f"PP_CHI.{index}", values, label=label, l=ell, occupation=occupation)
    return text


def _header_v1(header):
    lines = [
        "0  Version Number",
        "{element}  Element",
        "{pseudo_type}  Kind of pseudopotential",
        "{core_correction}  Nonlinear Core Correction",
        "{functional}  Exchange-Correlation functional",
        "{z_valence}  Z valence",
        "0.0  Total energy",
        "0.0 0.0  Suggested cutoff for wfc and rho",
        "{l_max}  Max angular momentum component",
        "{mesh_size}  Number of points in mesh",
        "{number_of_wfc} {number_of_proj}  Number of Wavefunctions, Number of Projectors",
        "Wavefunctions  nl  l  occ\n",
    ]
    return _section("PP_HEADER", "\n".join(lines).format(**header))


def _nonlocal_v1(r, projectors, coupling, reach):
    text = "".join(
        _section("PP_BETA", f"{index} {ell}  Beta L\n{reach}\n{_columns((r * p)[:reach])} 6.00 6.00\n 3S\n")
        for index, (ell, p) in enumerate(projectors, 1)
    )
    entries = [f"{i + 1} {j + 1} {value:.14E}\n" for (i, j), value in np.ndenumerate(np.triu(coupling)) if value]
    return text + _section("PP_DIJ", f"{len(entries)}  Number of nonzero Dij\n" + "".join(entries))


def _nonlocal_v2(r, projectors, coupling, reach):
    text = "".join(
        _section(f"PP_BETA.{index}", _columns(r * p), index=index, angular_momentum=ell, cutoff_radius_index=reach)
        for index, (ell, p) in enumerate(projectors, 1)
    )
    return text + _section("PP_DIJ", _columns(coupling.ravel()))


def _section(tag, body, **attributes):
    return f"<{tag}{_attributes(attributes)}>\n{body}</{tag}>\n"


def _attributes(attributes):
    return "".join(f' {key}="{value}"' for key, value in attributes.items())


def _columns(values):
    return "".join("".join(f" {x:.14E}" for x in values[i : i + 4]) + "\n" for i in range(0, len(values), 4))
