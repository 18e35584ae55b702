"""The results and figures of task `conductivity`."""

from aiida_dfpt_krylov.job.results.figures import Figure, Series
from aiida_dfpt_krylov.job.results.quantities import Quantity, QuantityGroup, matrix_rows

_UNIT = "W/(m K)"

RESULTS = QuantityGroup(
    "Task `conductivity`, beside the results of `phonons`",
    (
        Quantity(
            "thermal_conductivity_300k_mean_w_m_k",
            "lattice thermal conductivity at 300 K",
            "A third of the trace of the next.",
            _UNIT,
            ".4g",
            headline=True,
            column="κ 300 K",
            error="conductivity_relative",
        ),
        Quantity(
            "thermal_conductivity_300k_w_m_k",
            "thermal conductivity tensor at 300 K",
            "Of the lattice, by `conductivity.solver`, with the coherences.",
            _UNIT,
            "z.3f",
            headline=True,
            rows=matrix_rows("thermal_conductivity_300k_w_m_k", 3),
            axes=("heat flow", "gradient"),
        ),
        Quantity(
            "thermal_conductivity_300k_rta_w_m_k",
            "conductivity by relaxation times",
            "The mean in the relaxation-time approximation, whatever the solver.",
            _UNIT,
            ".4g",
        ),
        Quantity(
            "thermal_conductivity_300k_coherences_w_m_k",
            "conductivity by coherences",
            "The part of the mean that tunnelling between modes carries.",
            _UNIT,
            ".3g",
        ),
        Quantity(
            "median_free_path_300k_nm",
            "median free path",
            "The modes with a shorter mean free path carry half of the heat.",
            "nm",
            ".3g",
            headline=True,
        ),
    ),
)
SCATTERING_RESULTS = QuantityGroup(
    "Task `conductivity`, and `raman` with computed widths",
    (
        Quantity("conductivity_qmesh", "q mesh of the scattering", "`conductivity.qmesh`, or the protocol's."),
        Quantity(
            "third_order_supercell", "third-order supercell", "`conductivity.supercell`, or the protocol's choice."
        ),
        Quantity(
            "third_order_centrings",
            "centrings of the third-order supercell",
            "Its further lattice points, in units of the cell's axes. Left out if it has none.",
        ),
        Quantity(
            "third_order_sum_rule_violation",
            "violation of the third-order sum rule",
            "Before the rule was imposed, over the largest force constant.",
            format=".1e",
        ),
    ),
)
CONDUCTIVITY = Figure(
    "conductivity",
    "Lattice thermal conductivity",
    Series("conductivity_temperatures_k", "temperature", "K"),
    (
        Series("conductivity_mean_full_w_m_k", "full solution", _UNIT),
        Series("conductivity_mean_rta_w_m_k", "relaxation times", _UNIT),
    ),
    "conductivity",
    logarithmic=True,
    saved=True,
    points=True,
    note="The mean over the directions, with the coherences, at a fixed volume and with no boundaries.",
)
ACCUMULATION = Figure(
    "accumulation",
    "Conductivity by mean free path",
    Series("accumulation_paths_nm", "mean free path", "nm"),
    (Series("accumulated_conductivity_w_m_k", "of the modes up to here", _UNIT),),
    "conductivity",
    logarithmic_x=True,
    saved=True,
    note="At 300 K, by the relaxation times and without the coherences.",
)
LIFETIMES = Figure(
    "lifetimes",
    "Phonon lifetimes",
    Series("lifetime_bins_thz", "frequency", "THz"),
    tuple(Series(f"lifetime_{name}_ps", name, "ps") for name in ("median", "longest", "shortest")),
    "lifetime",
    logarithmic=True,
    saved=True,
    note="At 300 K, among the computed modes near each frequency.",
)
