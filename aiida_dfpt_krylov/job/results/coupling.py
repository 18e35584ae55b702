"""The results and figures of task `electron_phonon`."""

from aiida_dfpt_krylov.job.results.figures import Figure, Series
from aiida_dfpt_krylov.job.results.quantities import Quantity, QuantityGroup, mode_rows

MODE_RESULTS = QuantityGroup(
    "Task `electron_phonon`, beside the results of `phonons`",
    (
        Quantity(
            "mode_lambda",
            "lambda of each mode",
            "Like `frequencies_thz`. Zero for a translation and for an imaginary mode.",
            format=".4f",
            headline=True,
            rows=mode_rows("mode_lambda"),
            axes=("q", "mode"),
        ),
        Quantity(
            "mode_half_widths_ghz",
            "half widths",
            "Of each mode at half its height, from its decay into electrons and holes.",
            "GHz",
            ".2f",
            axes=("q", "mode"),
        ),
        Quantity("coupling_kpoints", "k mesh of the Fermi surface", "`electron_phonon.kpoints`, or the protocol's."),
    ),
)
ZONE_RESULTS = QuantityGroup(
    "Task `electron_phonon` on a q mesh",
    (
        Quantity(
            "coupling_lambda",
            "lambda",
            "The electron-phonon coupling. With spin, the mean by the densities of states.",
            format=".3f",
            headline=True,
            column="λ",
            error="lambda_relative",
        ),
        Quantity("coupling_lambda_by_spin", "lambda of each spin", "With spin: up, then down.", "", ".3f", True),
        Quantity(
            "omega_log_k", "logarithmic mean frequency", "Weighted by lambda.", "K", ".1f", headline=True, column="ωlog"
        ),
        Quantity(
            "tc_allen_dynes_k",
            "Tc by Allen and Dynes",
            "With both of their factors. This and the next two are null for an unstable crystal and for a magnet.",
            "K",
            ".2f",
            headline=True,
            column="Tc AD",
            error="tc_k",
        ),
        Quantity(
            "tc_eliashberg_k",
            "Tc by Eliashberg",
            "From the isotropic equations. Zero if it is below 1/2600 of the highest phonon frequency.",
            "K",
            ".2f",
            headline=True,
            column="Tc",
            error="tc_k",
        ),
        Quantity(
            "superconducting_gap_mev",
            "superconducting gap",
            "From the same equations at Tc / 5, at the lowest Matsubara frequency.",
            "meV",
            ".3f",
            headline=True,
        ),
        Quantity("transport_lambda", "lambda of transport", "Each pair counts by its change of velocity.", "", ".3f"),
        Quantity(
            "resistivity_300k_microohm_cm",
            "resistivity at 300 K",
            "From phonons alone, as a mean over the directions.",
            "µΩ cm",
            ".2f",
            headline=True,
            column="ρ 300 K",
        ),
    ),
)
ELIASHBERG = Figure(
    "eliashberg",
    "Eliashberg function",
    Series("eliashberg_frequencies_thz", "frequency", "THz"),
    (
        Series("alpha2f", "α²F"),
        Series("running_lambda", "λ up to here"),
        Series("alpha2f_transport", "α²F of transport"),
    ),
    "coupling",
    saved=True,
)
LINEWIDTHS = Figure(
    "linewidths",
    "Phonon linewidths",
    Series("band_distances", "wave vector"),
    (Series("band_frequencies_thz", "frequency", "THz"),),
    "frequency",
    ticks=("band_tick_distances", "band_tick_labels"),
    widths=Series("band_half_widths_ghz", "half width", "GHz"),
)
RESISTIVITY = Figure(
    "resistivity",
    "Resistivity",
    Series("resistivity_temperatures_k", "temperature", "K"),
    (Series("resistivity_microohm_cm", "resistivity", "µΩ cm"),),
    "resistivity",
    saved=True,
    note="From phonons alone, at a fixed volume. Below a fifth of the Debye temperature, the mesh is too coarse.",
)
