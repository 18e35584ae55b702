"""Input for Quantum ESPRESSO's pw.x and ph.x that equals a phonon job with UPF files, and its frequencies."""

import re
import shutil
from pathlib import Path

import numpy as np

from aiida_dfpt_krylov.engine.units import ANGSTROM_PER_BOHR


def _namelist(name: str, **values) -> str:
    def spelled(value) -> str:
        return f".{str(value).lower()}." if isinstance(value, bool) else repr(value)

    return "\n".join([f"&{name}", *(f"  {key} = {spelled(value)}" for key, value in values.items()), "/\n"])


def _card(title: str, rows) -> str:
    return "\n".join([title, *(" ".join(map(str, row)) for row in rows), ""])


def write_inputs(job: dict, tr2_ph: float, folder: Path, ranks: int, **of_ph_x) -> list[list[str]]:
    """The commands to run in `folder`, in order. The ground state stops at 100 times `tr2_ph`."""
    structure, model, basis = job["structure"], job["model"], job["basis"]
    cell = np.array(structure["cell_angstrom"]) / ANGSTROM_PER_BOHR
    masses = dict(zip(structure["symbols"], structure["masses_amu"], strict=True))
    for element in masses:
        shutil.copy(model["pseudos"][element], folder / f"{element}.upf")
    system = {"ibrav": 0, "nat": len(structure["symbols"]), "ntyp": len(masses), "ecutwfc": 2 * basis["ecut_ha"]}
    for axis, size in enumerate(basis["fft_size"], 1):
        system |= {f"nr{axis}": size, f"nr{axis}s": size}
    if model["smearing"] != "none":
        system |= {"occupations": "smearing", "smearing": model["smearing"], "degauss": 2 * model["temperature_ha"]}
    atoms = zip(structure["symbols"], structure["scaled_positions"], strict=True)
    decks = {
        "pw": _namelist("control", pseudo_dir=".", outdir="scratch", tprnfor=True)
        + _namelist("system", **system)
        + _namelist("electrons", conv_thr=100 * tr2_ph)
        + _card("ATOMIC_SPECIES", [(element, mass, f"{element}.upf") for element, mass in masses.items()])
        + _card("CELL_PARAMETERS bohr", cell)
        + _card("ATOMIC_POSITIONS crystal", [(element, *position) for element, position in atoms])
        + _card("K_POINTS automatic", [(*basis["kpoints"], 0, 0, 0)])
    }
    for number, q in enumerate(job["phonons"]["qpoints"]):
        in_units_of_alat = np.linalg.inv(cell) @ q * np.linalg.norm(cell[0])
        settings = _namelist("inputph", outdir="scratch", tr2_ph=tr2_ph, search_sym=False, **of_ph_x)
        decks[f"ph{number}"] = f"q-point {number}\n{settings}{' '.join(map(str, in_units_of_alat))}\n"
    mpirun = Path(shutil.which("pw.x") or "pw.x").with_name("mpirun")  # The environment's own belongs to another MPI.
    launcher = [str(mpirun), "--allow-run-as-root", "--oversubscribe", "-np", str(ranks)] if ranks > 1 else []
    for name, deck in decks.items():
        (folder / f"{name}.in").write_text(deck)
    return [[*launcher, f"{name[:2]}.x", "-nk", str(ranks), "-in", f"{name}.in"] for name in decks]


def frequencies(outputs: list[str]) -> list[list[float]]:
    """From the standard output of each command."""
    return [[float(value) for value in re.findall(r"=\s*(\S+) \[THz\]", text)] for text in outputs[1:]]
