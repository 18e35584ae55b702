"""How far two results of one crystal lie apart, under the keys of `accuracy`."""

import numpy as np
from numpy.typing import ArrayLike

from aiida_dfpt_krylov.job.results import TaskResult

_TENSORS = {
    "epsilon_relative": ("epsilon_infinity",),
    "epsilon_static_relative": ("epsilon_static",),
    "elastic_relative": ("elastic_gpa", "elastic_n_m"),
    "lambda_relative": ("coupling_lambda",),
    "conductivity_relative": ("thermal_conductivity_300k_mean_w_m_k",),
}
_FREQUENCIES = ("band_frequencies_thz", "gamma_frequencies_thz", "frequencies_thz")


def relative_change(one: ArrayLike, other: ArrayLike) -> float:
    """The largest difference of any entry, over the tensor's largest entry."""
    return float(np.abs(np.subtract(other, one)).max() / np.abs(one).max())


def changes_between(one: TaskResult, other: TaskResult) -> dict[str, float]:
    first, second = one.results | one.arrays, other.results | other.arrays
    shared = first.keys() & second.keys()
    changes = {
        key: relative_change(first[name], second[name])
        for key, names in _TENSORS.items()
        for name in shared.intersection(names)
    }
    if name := next((name for name in _FREQUENCIES if name in shared), None):
        apart = np.abs(np.subtract(first[name], second[name]))
        if name == "frequencies_thz":  # The raw acoustic modes at Gamma are the grid's noise.
            apart[~np.any(first["qpoints"], axis=1), :3] = 0
        changes["frequency_thz"] = float(apart.max())
    if first.get("tc_eliashberg_k") is not None and second.get("tc_eliashberg_k") is not None:
        changes["tc_k"] = abs(first["tc_eliashberg_k"] - second["tc_eliashberg_k"])
    return changes
