"""One application of H on silicon at 40 Ha, against the same with plain three-dimensional transforms.

python benchmarks/hamiltonian.py
"""

import time
from pathlib import Path

import numpy as np
import pyfftw
import scipy.fft
from common import RESULTS, save_row
from threadpoolctl import threadpool_limits

from aiida_dfpt_krylov.engine.hamiltonian import Hamiltonian, KpointHamiltonian
from aiida_dfpt_krylov.engine.parallel import Team
from aiida_dfpt_krylov.engine.scf.bands import random_orbitals
from aiida_dfpt_krylov.engine.scf.guess import superposed_atoms
from aiida_dfpt_krylov.job.execution.system import final_system
from aiida_dfpt_krylov.job.planning.files import load_job
from aiida_dfpt_krylov.job.planning.plan import plan
from aiida_dfpt_krylov.job.planning.resolve import resolve


def scipy_round_trip(waves, potential):
    def multiply(orbital):
        grid = np.zeros(potential.shape, complex)
        grid[*waves.miller.T] = orbital
        return scipy.fft.fftn(potential * scipy.fft.ifftn(grid, overwrite_x=True), overwrite_x=True)[*waves.miller.T]

    return multiply


def pruned_fftw_round_trip(waves, potential):
    """All three passes in FFTW, with measured plans: what the fused plane kernels have to beat."""
    miller = waves.miller - waves.miller.min(axis=0)
    (n1, n2, n3), (_, b2, b3) = potential.shape, miller.max(axis=0) + 1
    shapes = [(n1, b2, b3), (n1, n2, b3), (n1, n2, n3)]
    box, rows, planes, box_back, rows_back, grid = (pyfftw.empty_aligned(shape, complex) for shape in shapes * 2)
    out = [(box, rows[:, :b2], 0), (rows, planes[:, :, :b3], 1), (planes, grid, 2)]
    back = [(grid, grid, 2), (grid[:, :, :b3], rows_back, 1), (rows_back[:, :b2], box_back, 0)]
    out = [pyfftw.FFTW(source, target, (axis,), "FFTW_BACKWARD") for source, target, axis in out]
    back = [pyfftw.FFTW(source, target, (axis,), "FFTW_FORWARD") for source, target, axis in back]
    box[:], rows[:], planes[:] = 0, 0, 0
    scaled, places = (potential / potential.size).astype(complex), np.ravel_multi_index(miller.T, box.shape)

    def multiply(orbital):
        box.ravel()[places] = orbital
        for step in out:
            step.execute()
        np.multiply(grid, scaled, out=grid)
        for step in back:
            step.execute()
        return box_back.ravel()[places]

    return multiply


def main() -> None:
    job = load_job(Path(__file__).parents[1] / "examples/paper/si.yaml")
    system = final_system(plan(resolve(job))[0].request, Team())
    potential = system.energy_and_potential(superposed_atoms(system))[1]
    waves = system.waves_at(np.array([0.125, 0.25, 0.375]))
    hamiltonian, block, orbitals = (
        Hamiltonian(system, potential),
        KpointHamiltonian(system, waves),
        random_orbitals(waves, 4),
    )
    on_grid, bras = system.fields.to_grid(potential[0], np.float64), block.projectors.conj().T

    def with_transforms(multiply):
        return lambda: (
            np.array([multiply(orbital) for orbital in orbitals])
            + block.kinetic * orbitals
            + (orbitals @ bras * block.strengths) @ block.projectors
        )

    ways = {
        "engine": lambda: block.apply(hamiltonian, 0, orbitals),
        "scipy": with_transforms(scipy_round_trip(waves, on_grid)),
        "pruned_fftw": with_transforms(pruned_fftw_round_trip(waves, on_grid)),
    }
    times = {name: [] for name in ways}
    for _ in range(40):
        for name, apply in ways.items():
            np.testing.assert_allclose(apply(), ways["engine"](), atol=1e-12)
            apply()
            start = time.process_time()
            apply()
            times[name].append((time.process_time() - start) / len(orbitals))
    row = {f"{name}_ms": round(1e3 * float(np.median(values)), 3) for name, values in times.items()}
    row |= {f"{name}_over_engine": round(row[f"{name}_ms"] / row["engine_ms"], 2) for name in ("scipy", "pruned_fftw")}
    save_row(RESULTS / "hamiltonian.json", "silicon", row)
    print(row)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
