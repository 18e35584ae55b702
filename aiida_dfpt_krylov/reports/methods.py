"""A paragraph for a paper on how the selected runs were computed, from their stored settings and results alone."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from importlib.resources import files
from math import prod
from statistics import median
from textwrap import fill
from typing import Any

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.reports.columns import Row
from aiida_dfpt_krylov.reports.exports import MARK
from aiida_dfpt_krylov.reports.latex import as_document, escaped
from aiida_dfpt_krylov.reports.runs import Run

_FUNCTIONALS = {
    "lda": r"the local density approximation~\cite{lda}",
    "pbe": r"the PBE functional~\cite{pbe}",
    "pbesol": r"the PBEsol functional~\cite{pbesol}",
}
_SMEARINGS = {
    "cold": r"cold smearing~\cite{cold}",
    "gaussian": "Gaussian smearing",
    "fermi-dirac": "Fermi--Dirac smearing",
}
_BOLTZMANN_SOLVERS = {"rta": "the relaxation-time approximation", "full": "the whole linearised Boltzmann equation"}
_ERRORS = {
    "frequency_thz": ("the frequencies", 1, "~THz"),
    "epsilon_relative": ("the high-frequency dielectric constant", 100, r"\%"),
    "epsilon_static_relative": ("the static dielectric constant", 100, r"\%"),
    "elastic_relative": ("the elastic tensor", 100, r"\%"),
    "lambda_relative": (r"the electron--phonon coupling $\lambda$", 100, r"\%"),
    "conductivity_relative": ("the thermal conductivity", 100, r"\%"),
}
_OF_RESULTS = {
    "elastic_clamped_gpa": r"Elastic constants are from the response to strain~\cite{strain}",
    "raman_intensities": r"Raman tensors are from the second-order response to the field~\cite{raman}",
    "thermal_expansion_300k_per_k": "Thermal expansion is in the quasi-harmonic approximation",
    "hubbard_u_setting": r"The Hubbard $U$ was computed by linear response~\cite{hubbard}",
}


def as_methods(runs: Sequence[Run]) -> str:
    """In LaTeX. Its references follow as a BibTeX file that LaTeX writes out."""
    text, name = _paragraph(runs), "dfpt-krylov.bib"
    references = f"\\begin{{filecontents*}}[overwrite]{{{name}}}\n{_references(text)}\\end{{filecontents*}}\n"
    return as_document(f"{fill(text, 100, break_long_words=False, break_on_hyphens=False)}\n\n{references}")


def as_bibtex(runs: Sequence[Run]) -> str:
    return f"% {MARK}\n{_references(_paragraph(runs))}"


def _references(text: str) -> str:
    entries = re.split(r"\n(?=@)", files(__package__).joinpath("references.bib").read_text(encoding="utf-8").strip())
    by_key = {entry.partition("{")[2].partition(",")[0]: entry for entry in entries}
    cited = dict.fromkeys(key for keys in re.findall(r"\\cite{(.*?)}", text) for key in keys.split(","))
    return "".join(f"{by_key[key]}\n" for key in cited)


def _paragraph(runs: Sequence[Run]) -> str:
    rows = [run.row() for run in runs if run.converged and run.settings.get("protocol")]
    if not rows:
        raise InputError("no selected run has converged, so there is no method to describe; widen the selection")
    return " ".join(f"{sentence}." for part in (_model, _ground_state, _response, _errors) for sentence in part(rows))


def _model(rows: list[Row]) -> Iterator[str]:
    versions = _listed(escaped(str(row.get("versions", {}).get("package", ""))) for row in rows)
    program = f"aiida-dfpt-krylov {versions}".strip()
    yield rf"We used density functional theory in a plane-wave basis, with {program} on AiiDA~\cite{{aiida}}"
    functionals = _by_value(rows, lambda row: _FUNCTIONALS[row["functional"]])
    yield rf"Exchange and correlation were those of {functionals}, from libxc~\cite{{libxc}}"
    tables = [re.sub(r" \(.*", "", name) for row in rows for name in row.get("pseudo_table", "").split("; ")]
    yield f"The pseudopotentials were norm-conserving, from {_listed(_table(name, rows) for name in tables)}"
    if some := [row for row in rows if any(notice["code"] == "frozen_f" for notice in row["notices"])]:
        yield f"The $4f$ electrons of the lanthanides were frozen in the core{_share(some, rows)}"
    if some := _having(rows, "magnetic_moments"):
        yield f"Spin was treated as collinear{_share(some, rows)}"
    if some := _having(rows, "spin_orbit"):
        yield f"Spin--orbit coupling was included{_share(some, rows)}, with two-component spinors"
    if some := [row for row in rows if row.get("dispersion") == "d3bj"]:
        yield rf"The D3 dispersion with Becke--Johnson damping~\cite{{d3bj}} was added{_share(some, rows)}"
    if some := _having(rows, "hubbard_u_ev"):
        pairs = [(element, u) for row in some for element, u in row["hubbard_u_ev"].items()]
        values = {
            name: [u for key, us in pairs if key == name for u in (us if isinstance(us, list) else [us])]
            for name, _ in pairs
        }
        listed = _listed(f"{_range(us)}~eV on {element}" for element, us in values.items())
        yield rf"A Hubbard $U$~\cite{{dudarev}} of {listed} acted on atomic orbitals{_share(some, rows)}"
    if some := _having(rows, "two_dimensional"):
        yield rf"The Coulomb interaction between periodic sheets was cut off~\cite{{sheets}}{_share(some, rows)}"


def _table(name: str, rows: list[Row]) -> str:
    if name.startswith("PseudoDojo"):
        return rf"{escaped(name)}~\cite{{pseudodojo}}"
    if name == "GTH":
        return r"the tables of Goedecker, Teter and Hutter~\cite{gth,hgh}"
    named = (
        str(file) for row in rows for file in row.get("pseudos", {}).values() if not name or "GTH-" not in str(file)
    )
    return f"the files {_listed(map(escaped, named))}"


def _ground_state(rows: list[Row]) -> Iterator[str]:
    yield (
        f"The cutoff was {_range(row['ecut_ha'] for row in rows)}~Ha, and ground states were converged to a density "
        f"residual of {_range(row['scf_tolerance'] for row in rows)} on {_meshes(rows, 'kpoints', 'k')}"
    )
    if some := [
        row for row in rows if row["smearing"] != "none" and (row.get("is_metal") or not row["smear_only_metals"])
    ]:
        kinds, widths = (
            _listed(_SMEARINGS[row["smearing"]] for row in some),
            _range(row["temperature_ha"] for row in some),
        )
        yield f"Occupations had {kinds} of {widths}~Ha{_share(some, rows)}"
    if some := _having(rows, "relax_force_ha_bohr"):
        text = f"Structures were relaxed{_share(some, rows)} until forces were below "
        text += f"{_range(row['relax_force_ha_bohr'] for row in some)}~Ha/bohr"
        if cells := _having(some, "relax_cell"):
            text += f", and cells{_share(cells, some)} until the stress was within "
            text += f"{_range(row['relax_stress_gpa'] for row in cells)}~GPa of "
            text += f"a pressure of {_range(row['relax_pressure_gpa'] for row in cells)}~GPa"
        yield text


def _response(rows: list[Row]) -> Iterator[str]:
    if not (solved := _having(rows, "tolerance")):
        return
    yield (
        r"Responses are from density functional perturbation theory~\cite{dfpt}, solved by an inexact Krylov "
        r"method~\cite{krylov}"
    )
    if some := [row for row in solved if not row.get("two_level")]:
        yield f"The tolerance on their residual was {_range(row['tolerance'] for row in some)}{_share(some, solved)}"
    if some := _having(solved, "two_level"):
        text = f"They were converged on few $k$-points, and then evaluated variationally{_share(some, solved)}"
        left = [row.get("error_parts", {}).get("frequency_thz", {}).get("solver", 0) for row in some]
        yield text + f", which left at most {_number(max(left), 1)}~THz in the frequencies" * any(left)
    if some := _having(rows, "field_kpoints"):
        on = _meshes(some, "field_kpoints", "k") + _thinned(some, "field_centrings")
        yield f"The response to an electric field was computed on shifted {on}"
    for key, route in (("phonons_qmesh", "q"), ("phonons_supercell", None)):
        if some := _having(rows, key):
            thinned = _thinned(some, "phonons_centrings")
            on = f"on {_meshes(some, key, route)}{thinned}" if route else f"in supercells of {_sizes(some, key)} cells"
            dense = _having(some, "phonon_kpoints")
            sums = (
                f", with sums over $k$ on grids of up to {_sizes([max(dense, key=_phonon_points)], 'phonon_kpoints')}"
                if dense
                else ""
            )
            yield rf"Force constants were computed {on}{sums}, and interpolated with phonopy~\cite{{phonopy}}"
    yield from _coupling(rows)
    yield from _scattering(rows)
    yield from (sentence for key, sentence in _OF_RESULTS.items() if _having(rows, key))


def _coupling(rows: list[Row]) -> Iterator[str]:
    if not (some := _having(rows, "coupling_kpoints")):
        return
    ways = _by_value(
        some,
        lambda row: (
            f"Gaussians of {_number(width)}~Ha" if (width := row.get("electron_phonon_smearing_ha")) else "tetrahedra"
        ),
    )
    yield (
        "The electron--phonon coupling was summed over the Fermi surface on "
        f"{_meshes(some, 'coupling_kpoints', 'k')} with {ways}"
    )
    if critical := [row for row in some if row.get("tc_eliashberg_k") is not None]:
        yield (
            r"Critical temperatures are from the formula of Allen and Dynes~\cite{allendynes} and from the isotropic "
            rf"Eliashberg equations, with $\mu^* = {_range(row['electron_phonon_mu_star'] for row in critical)}$ and "
            "a cutoff at ten times the highest phonon frequency"
        )


def _scattering(rows: list[Row]) -> Iterator[str]:
    if not (some := _having(rows, "third_order_supercell")):
        return
    thin, isotopes = _having(some, "third_order_centrings"), _having(some, "conductivity_isotopes")
    yield (
        r"Third-order force constants are from the $2n+1$ theorem~\cite{thirdorder}, on "
        f"{_meshes(some, 'third_order_supercell', 'q')}"
        + f" (thinned to non-diagonal grids{_share(thin, some)})"
        * bool(thin)
    )
    yield (
        rf"Phonon lifetimes were computed with phono3py~\cite{{phonopy}} on {_meshes(some, 'conductivity_qmesh', 'q')}"
        + f", with scattering by natural isotopes{_share(isotopes, some)}" * bool(isotopes)
    )
    if solved := _having(some, "thermal_conductivity_300k_mean_w_m_k"):
        ways = _by_value(solved, lambda row: _BOLTZMANN_SOLVERS[row["conductivity_solver"]])
        yield f"The lattice thermal conductivity is from {ways}, and includes the coherences"


def _phonon_points(row: Row) -> int:
    return prod(row["phonon_kpoints"])


def _errors(rows: list[Row]) -> Iterator[str]:
    parts = []
    for key, (subject, factor, unit) in _ERRORS.items():
        if values := [factor * row[f"errors.{key}"] for row in rows if f"errors.{key}" in row]:
            middle, largest = (_number(value, 2) + unit for value in (median(values), max(values)))
            parts.append(f"{largest} in {subject}" + f" ({middle} at the median)" * (middle != largest))
    if parts:
        some = _having(rows, "errors")
        fixed = [name.replace("_", " ") for row in some for name in row.get("errors_leave_out", [])]
        yield f"The estimated numerical errors{_share(some, rows)} are at most {_listed(parts)}"
        yield f"They leave out those of the {_listed(['functional', 'pseudopotentials', 'smearing', *fixed])}"


def _having(rows: list[Row], key: str) -> list[Row]:
    return [row for row in rows if row.get(key)]


def _share(some: list[Row], rows: list[Row]) -> str:
    return "" if len(some) == len(rows) else f" in {len(some)} of the {len(rows)} calculations"


def _thinned(rows: list[Row], centrings: str) -> str:
    some = _having(rows, centrings)
    return f" (thinned to non-diagonal grids{_share(some, rows)})" * bool(some)


def _by_value(rows: list[Row], describe: Callable[[Row], str]) -> str:
    return _listed(
        text + _share([row for row in rows if describe(row) == text], rows) for text in sorted(set(map(describe, rows)))
    )


def _listed(texts: Iterable[str]) -> str:
    *others, last = [text for text in dict.fromkeys(texts) if text] or [""]
    return f"{', '.join(others)} and {last}" if others else last


def _number(value: float, digits: int = 4) -> str:
    if value == 0 or 1e-3 <= abs(value) < 1e4:
        return f"{float(f'{value:.{digits}g}'):g}"
    mantissa, _, exponent = f"{value:.1e}".partition("e")
    factor = "" if mantissa == "1.0" else rf"{mantissa.removesuffix('.0')}\times"
    return f"${factor}10^{{{int(exponent)}}}$"


def _range(values: Iterable[Any]) -> str:
    ordered = sorted(values)
    return " to ".join(dict.fromkeys(map(_number, (ordered[0], ordered[-1]))))


def _sizes(rows: list[Row], key: str) -> str:
    ordered = sorted((row[key] for row in rows), key=prod)
    return " to ".join(dict.fromkeys("$" + r"\times".join(map(str, mesh)) + "$" for mesh in (ordered[0], ordered[-1])))


def _meshes(rows: list[Row], key: str, letter: str) -> str:
    return f"${letter}$ meshes of {_sizes(rows, key)}"
