"""The results that are no single task's own. A task declares its own in its file."""

from collections.abc import Mapping
from textwrap import wrap

from aiida_dfpt_krylov.job.results.quantities import Quantity, QuantityGroup, numbers


def _by_key(parts: Mapping[str, Mapping[str, float]]) -> list[str]:
    return [f"{key}: " + ", ".join(f"{name} {part:.2g}" for name, part in own.items()) for key, own in parts.items()]


EVERY_TASK = QuantityGroup(
    "Every task",
    (
        Quantity("converged", "converged", "Whether every step converged. If not, no other number is an answer."),
        Quantity(
            "status",
            "status",
            "`converged`, `not_converged`, `stalled`, `out_of_time`, `ground_state_missing`, `refused` or `skipped`; "
            "`failed` if the engine was interrupted or broke down.",
        ),
        Quantity("error", "error", "The cause, when `converged` is false."),
        Quantity("skipped", "skipped", "In its place: why the job's `screening` ended the run early."),
        Quantity("notices", "notices", "Each has a `code`, a `text` and a `severity`: `warning`, or a mere `note`."),
        Quantity("warnings", "warnings", "The texts of the notices."),
        Quantity("task", "task", "As in the job."),
        Quantity("formula", "formula", "Of the final cell."),
        Quantity(
            "space_group",
            "space group",
            "Hermann and Mauguin's symbol, of the structure that the results refer to. Moments do not count.",
            headline=True,
            column="space group",
        ),
        Quantity("space_group_number", "number of the space group", "In the International Tables.", format="d"),
        Quantity(
            "symmetrized_space_group",
            "space group made exact",
            "If `symmetry_tolerance_angstrom` changed the structure given: the group that was found in it.",
        ),
        Quantity(
            "symmetry_shift_angstrom",
            "shift to exact symmetry",
            "The most that this moved an atom or changed a short lattice vector.",
            "Å",
            ".1e",
        ),
        Quantity(
            "settings",
            "settings",
            "Every setting after the protocol. From `dfpt-krylov-engine` and dry runs; AiiDA stores them as inputs.",
        ),
        Quantity(
            "estimate",
            "estimate",
            "From `--dry-run`, beside `settings` and in place of all results: `cpu_seconds`, `memory_gib` of the "
            "largest step, `disk_gib`, and `scratch_gib`, the most disk that a step takes only while it runs.",
        ),
        Quantity("pk", "pk", "Through AiiDA: the run's node in this profile."),
        Quantity("uuid", "UUID", "Through AiiDA: the run's node in any profile."),
        Quantity("energy_ha", "free energy", "The free energy of the final cell.", "Ha", ".8f", True, column="energy"),
        Quantity("energy_terms_ha", "terms of the energy", "The parts of `energy_ha`.", "Ha", ".8f"),
        Quantity("volume_angstrom3", "volume", "Of the final cell.", "Å³", ".4f", True, column="volume"),
        Quantity(
            "forces_ha_bohr",
            "forces",
            "On each atom, with the mean over the atoms removed.",
            "Ha/bohr",
            "z.6f",
            axes=("atom", "direction"),
        ),
        Quantity(
            "hubbard_occupations",
            "electrons in the Hubbard shell",
            "With a Hubbard U: the trace of the occupation matrix, for each atom that has a U and each spin.",
            format="z.4f",
            axes=("site", "spin"),
        ),
        Quantity("largest_force_ha_bohr", "largest force", "On any atom.", "Ha/bohr", ".2e", True),
        Quantity(
            "stress_gpa",
            "stress",
            "The energy's derivative by strain over the volume, 3 x 3, at a fixed set of plane waves. "
            "Positive under tension, as in ASE.",
            "GPa",
            "z.4f",
            axes=("direction", "direction"),
        ),
        Quantity("pressure_gpa", "pressure", "Minus a third of the stress's trace.", "GPa", "z.3f", True),
        Quantity("fermi_level_ha", "Fermi level", "The Fermi level.", "Ha", "z.6f"),
        Quantity("magnetization_mub", "magnetization", "Of the final cell, with spin.", "Bohr magnetons", "z.4f", True),
        Quantity(
            "absolute_magnetization_mub",
            "absolute magnetization",
            "With spin: the integral of the size of up minus down. It is zero only if the order has collapsed.",
            "Bohr magnetons",
            "z.4f",
            headline=True,
        ),
        Quantity(
            "site_moments_mub",
            "moments of the atoms",
            "With spin: by Hirshfeld's partition, so that they add up to `magnetization_mub`.",
            "Bohr magnetons",
            "z.3f",
            headline=True,
            rows=lambda results: wrap(numbers(results["site_moments_mub"], 3), 72, drop_whitespace=False),
            axes=("atom",),
        ),
        Quantity("is_metal", "metal", "Whether the ground state has no gap on the k mesh.", column="metal"),
        Quantity("band_gap_ha", "gap on the k mesh", "On the k mesh, if there is one.", "Ha", ".4f", True),
        Quantity(
            "gap_closes_at",
            "gap closes at",
            "Of a semimetal whose k mesh misses the crossing: a k-point where the gap closes.",
            format="z.3f",
            headline=True,
        ),
        Quantity("direct_gap_ha", "direct gap on the k mesh", "The smallest at one k-point and spin.", "Ha", ".4f"),
        Quantity(
            "n_occupied",
            "occupied orbitals",
            "The orbitals, over all k-points and spins, that get a Sternheimer equation.",
            format=",",
        ),
        Quantity("n_bands", "bands", "The bands that the ground state ended with."),
        Quantity("n_kpoints", "k-points", "The k-points left by symmetry."),
        Quantity("n_symmetries", "symmetry operations", "The symmetry operations used."),
        Quantity("fft_size", "grid", "The grid of the final cell."),
        Quantity("iterations", "iterations", "Of the last step, in a task that is a single solve."),
        Quantity("residual", "residual", "Of that last step.", format=".2e"),
        Quantity("scf_iterations", "iterations of the ground state", "Of the ground state under a response."),
        Quantity("scf_residual", "residual of the ground state", "Of that ground state.", format=".2e"),
        Quantity(
            "scf_hamiltonian_applications",
            "applications of H in the ground state",
            "Products of H and one orbital in the ground state.",
            format=",",
        ),
        Quantity(
            "started_from",
            "started from",
            "`checkpoint`, `smaller_cell` or `earlier_step`, if the last step did not start afresh.",
        ),
        Quantity("seconds", "time", "Wall time, summed over the steps.", "s", ".1f", True, combine=sum),
        Quantity(
            "cpu_seconds",
            "processor time",
            "Processor time, summed over the steps and their workers.",
            "s",
            ".1f",
            combine=sum,
        ),
        Quantity("memory_estimate_mib", "estimated memory", "Of the largest step.", "MiB", ",.0f", combine=max),
        Quantity("peak_memory_mib", "peak memory", "Measured, of the largest step.", "MiB", ",.0f", combine=max),
        Quantity(
            "pseudo_table",
            "pseudopotentials",
            "The table that the pseudopotentials are from; with several, each with its elements.",
            headline=True,
        ),
        Quantity("pseudo_credit", "their authors", "What to cite for that table.", headline=True),
        Quantity("versions", "versions", "Of the engine and its libraries."),
        Quantity("step_versions", "versions of the steps", "For each kind of step, the version that was run."),
    ),
)

EVERY_RESPONSE = QuantityGroup(
    "Every response",
    (
        Quantity(
            "estimated_residual",
            "estimated residual",
            "The solver's own measure; with several steps the largest.",
            format=".2e",
            headline=True,
            combine=max,
        ),
        Quantity(
            "true_residual",
            "true residual",
            "With `audit`: recomputed with tight Sternheimer solves; with several steps the largest.",
            format=".2e",
            headline=True,
            column="true residual",
            combine=max,
        ),
        Quantity(
            "audit_cpu_seconds",
            "processor time of the audit",
            "The part of `cpu_seconds` that the audit took.",
            "s",
            ".1f",
            combine=sum,
        ),
        Quantity(
            "tolerance_met",
            "tolerance met",
            "With `audit`: whether the true residual is within the tolerance.",
            headline=True,
            combine=all,
            verdict="target",
            subject="tolerance",
        ),
        Quantity(
            "hamiltonian_applications",
            "applications of H",
            "Products of H and one orbital from ground state to answer, the audit aside.",
            format=",",
            headline=True,
            column="applications of H",
            combine=sum,
        ),
        Quantity(
            "hamiltonian_applications_rhs",
            "applications of H for the right-hand side",
            "The part spent on the right-hand side alone. The paper's count is the difference of the two.",
            format=",",
            combine=sum,
        ),
    ),
)

ACCURACY = QuantityGroup(
    "With `accuracy`; the errors and `stability` also whenever the protocol chose the k mesh",
    (
        Quantity(
            "accuracy_met",
            "accuracy met",
            "Whether each error is within its target. Null if the run has none of the targets' quantities.",
            headline=True,
            column="accurate",
            verdict="target",
            subject="accuracy",
        ),
        Quantity(
            "errors",
            "errors",
            "The estimated error, under each key of `accuracy` that applies; and `tc_k`.",
            format=".2g",
        ),
        Quantity(
            "error_parts",
            "parts of the errors",
            "Under the same keys, the share of each source: `k_mesh`, `field_k_mesh`, `fermi_mesh`, `cutoff`, "
            "`q_mesh`, `solver`, `third_order_range`, `boltzmann_mesh`.",
            format=".2g",
            headline=True,
            rows=lambda results: _by_key(results["error_parts"]),
            rows_note="without those of the functional, the pseudopotentials and the smearing",
        ),
        Quantity("errors_leave_out", "left out of the errors", "The sources that the job fixes, beside the model."),
        Quantity(
            "smearing_effect",
            "change if the smearing is doubled",
            "With `accuracy`, for a metal. The smearing is part of the model, so this is not in `errors`.",
            format=".2g",
            headline=True,
            rows=lambda results: [f"{key}: {change:.2g}" for key, change in results["smearing_effect"].items()],
        ),
        Quantity("refinements", "refinements", "How often the settings were made finer."),
        Quantity(
            "refined_settings",
            "refined settings",
            "The `ecut_ha`, `kpoints`, `qmesh` and `centrings` of the results. Also without `accuracy`, if the relaxed "
            "cell or the gap called for other meshes than the run started with.",
        ),
        Quantity(
            "stability",
            "stability",
            "`stable`, `unstable`, or `undecided` within the error; then `dynamically_stable` is null.",
            headline=True,
        ),
    ),
)

SWEEP = QuantityGroup(
    "With `sweep`",
    (
        Quantity(
            "runs",
            "runs",
            "For each run the swept keys, its `pk` and its result keys, or `converged: false` and `error`. "
            "Beside it stand `converged`, `pk` and `uuid` of the whole.",
        ),
        Quantity(
            "relative_efficiency",
            "relative efficiency",
            "In `runs`: how a strategy compares with the baseline. [Campaigns](campaigns.md) has the definition.",
            format=".2f",
            column="vs D10",
        ),
    ),
)
