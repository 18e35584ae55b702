"""Small inputs that the tests share."""

import numpy as np

FCC = np.array([[0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]])
SILICON = {
    "cell_angstrom": (5.43 * FCC).tolist(),
    "symbols": ["Si", "Si"],
    "scaled_positions": [[0, 0, 0], [0.25, 0.25, 0.25]],
}
ALUMINIUM = {"cell_angstrom": (4.05 * FCC).tolist(), "symbols": ["Al"], "scaled_positions": [[0, 0, 0]]}

TINY = {
    "task": "dyson",
    "structure": SILICON,
    "model": {"functional": "lda", "smearing": "none"},
    "basis": {"ecut_ha": 4, "kpoints": [2, 2, 2]},
    "scf": {"tolerance": 1e-9},
    "response": {"tolerance": 1e-7},
    "resources": {"cores": 1},
}

BCC_ALUMINIUM_JOB = {
    "task": "distortions",
    "structure": {
        "cell_angstrom": (1.6 - 3.2 * np.eye(3)).tolist(),
        "symbols": ["Al"],
        "scaled_positions": [[0, 0, 0]],
    },
    "protocol": "fast",
    "model": {"functional": "lda", "smearing": "gaussian", "temperature_ha": 0.045},
    "basis": {"ecut_ha": 6, "kpoints": [10, 10, 10]},
    "phonons": {"qmesh": [2, 2, 2]},
}

JOB_YAML = """\
# café
task: dyson
structure:
  cell_angstrom: [[0, 2.715, 2.715], [2.715, 0, 2.715], [2.715, 2.715, 0]]
  symbols: [Si, Si]
  scaled_positions:
    - [0, 0, 0]
    - [0.25, 0.25, 0.25]
model: {functional: lda, smearing: none}
basis: {ecut_ha: 5, kpoints: [2, 2, 2], symmetry: false}
response:
  strategy: D10n
  tolerance: 1e-9
"""

MAGNESIUM_CIF = """\
# Ångström
data_magnesium
_cell_length_a 3.2094(2)
_cell_length_b 3.2094(2)
_cell_length_c 5.2108(11)
_cell_angle_alpha 90
_cell_angle_beta 90.
_cell_angle_gamma 120.0
_symmetry_space_group_name_H-M 'P 63/m m c'
loop_
_atom_site_label
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
_atom_site_occupancy
Mg1 0.3333 0.6667 0.25 1.0
"""

MAGNESIUM_POSCAR = """\
Ångström
3.2094
  1.0  0.0  0.0
 -0.5  0.8660  0.0
  0.0  0.0  1.623606
Mg
2
Direct
 0.333333 0.666667 0.25
 0.666667 0.333333 0.75
"""

MAGNESIUM_XYZ = """\
2
Lattice="3.2094 0.0 0.0 -1.6047 2.7794 0.0 0.0 0.0 5.2108" Properties=species:S:1:pos:R:3 pbc="T T T" unit=Ångström
Mg 0.0000 1.8529 1.3027
Mg 1.6047 0.9265 3.9081
"""


def cif(sites, group="P 1", cell=(4, 4, 4, 90, 90, 90), extra="", columns=""):
    names = ["length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma"]
    return "\n".join(
        [
            "data_sample",
            *(f"_cell_{name} {value}" for name, value in zip(names, cell, strict=True)),
            f"_space_group_name_H-M_alt '{group}'" if group else "",
            extra,
            "loop_",
            *(f"_atom_site_{name}" for name in f"label fract_x fract_y fract_z {columns}".split()),
            *sites,
            "",
        ]
    )


SAVED_AS = {
    "utf-8": lambda text: text.encode(),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 big-endian, no mark": lambda text: text.encode("utf-16-be"),
    "utf-16 little-endian, no mark": lambda text: text.encode("utf-16-le"),
    "windows code page": lambda text: text.encode("cp1252"),
    "windows line ends": lambda text: text.replace("\n", "\r\n").encode(),
    "old mac line ends": lambda text: text.replace("\n", "\r").encode(),
    "trailing spaces": lambda text: text.replace("\n", "  \n").encode(),
    "blank lines around": lambda text: f"\n{text}\n\n".encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "no-break spaces": lambda text: text.replace(" ", "\N{NO-BREAK SPACE}").encode(),
    "upper case": lambda text: text.upper().encode(),
    "lower case": lambda text: text.lower().encode(),
}

COUPLED_ALUMINIUM_JOB = {
    "task": "electron_phonon",
    "structure": ALUMINIUM,
    "protocol": "fast",
    "model": {"functional": "lda", "smearing": "gaussian", "temperature_ha": 0.04},
    "basis": {"ecut_ha": 4, "kpoints": [4, 4, 4]},
    "phonons": {"qmesh": [2, 2, 2]},
    "electron_phonon": {"kpoints": [8, 8, 8], "mu_star": 0.02},
}

CONDUCTING_SILICON_JOB = {
    "task": "conductivity",
    "structure": SILICON,
    "model": {"functional": "lda", "smearing": "none"},
    "basis": {"ecut_ha": 4, "kpoints": [4, 4, 4]},
    "phonons": {"qmesh": [2, 2, 2]},
    "conductivity": {"supercell": [2, 2, 2], "qmesh": [5, 5, 5], "temperatures_k": [100, 600]},
}
