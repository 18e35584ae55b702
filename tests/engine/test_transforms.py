import ctypes
import json
import subprocess
import sys

import numpy as np
import pytest
import scipy.fft

from aiida_dfpt_krylov.engine.basis.waves import waves_within
from aiida_dfpt_krylov.engine.hamiltonian import Hamiltonian, KpointHamiltonian
from aiida_dfpt_krylov.engine.terms.xc import ExchangeCorrelation
from aiida_dfpt_krylov.engine.transforms.fused import FusedFields, FusedTransform, PackedGrid
from aiida_dfpt_krylov.engine.transforms.machine_code import compiled
from aiida_dfpt_krylov.engine.transforms.orbitals import field_transform
from aiida_dfpt_krylov.engine.transforms.plain import PlainGrid, PlainTransform
from aiida_dfpt_krylov.job.planning.files import make_job
from aiida_dfpt_krylov.job.planning.runner import run
from tests.engine.systems import dense_hamiltonian, ground_state
from tests.job.samples import TINY

SHAPES = [(8, 8, 8), (9, 12, 10), (7, 11, 13), (16, 50, 27), (45, 14, 25), (5, 6, 7), (32, 36, 40), (6, 150, 100)]


@pytest.mark.parametrize(("dtype", "accuracy"), [(np.complex128, 1e-13), (np.complex64, 1e-5)])
@pytest.mark.parametrize(
    ("kind", "shape"), [*((FusedTransform, shape) for shape in SHAPES), (PlainTransform, SHAPES[2])]
)
def test_every_kernel_equals_plain_transforms(kind, shape, dtype, accuracy):
    rng = np.random.default_rng(sum(shape))
    reciprocal, k, q = np.diag(4 / (np.array(shape) - 1.01)), rng.uniform(-0.5, 0.5, 3), rng.uniform(-0.5, 0.5, 3)
    here, there = waves_within(reciprocal, k, 1), waves_within(reciprocal, k + q, 1)
    source, target = kind(shape, here, dtype, there), kind(shape, there, dtype, here)
    grid = source.grid

    def draw(*size):
        return (rng.standard_normal(size) + 1j * rng.standard_normal(size)).astype(dtype)

    def out(waves, rows):
        padded = np.zeros((len(rows), *shape), complex)
        padded[:, *waves.miller.T] = rows
        return scipy.fft.ifftn(padded, axes=(1, 2, 3), norm="forward")

    def back(waves, values):
        return scipy.fft.fftn(values.reshape(-1, *shape), axes=(1, 2, 3))[:, *waves.miller.T]

    def close(found, expected):
        assert np.abs(found - expected).max() <= accuracy * np.abs(expected).max()

    orbitals, rows, fields = draw(19, len(here)), draw(38, len(there)), draw(2, *shape)
    potential, weights, plain = rng.standard_normal(shape), rng.uniform(-1, 2, 19), out(here, orbitals)
    close(source.multiply(grid.pack(potential), orbitals), back(here, potential * plain))
    packed = source.to_grid(orbitals)
    close(target.from_products(packed, grid.pack(fields)), back(there, plain[:, None] * fields))
    sums, density = grid.zeros((2,)), grid.zeros((), parts=1)
    target.add_products(sums, packed, rows)
    close(grid.unpack(sums), (plain.conj()[:, None] * out(there, rows).reshape(19, 2, *shape)).sum(axis=0))
    source.add_squares(density, orbitals, weights)
    close(grid.unpack(density), np.tensordot(weights, np.abs(plain) ** 2, 1))
    matrix, combined = draw(3, 2), grid.pack(before := draw(3, *shape))
    grid.add_combinations(combined, matrix, grid.pack(fields))
    close(grid.unpack(combined), before + np.tensordot(matrix, fields, 1))


@pytest.mark.parametrize("name", ["insulator", "magnet"])
def test_fields_and_the_functionals_kernel_are_the_same_in_single_precision(name):
    state = ground_state(name).state
    basis, rng = state.system.fields_at(np.array([0.3, -0.1, 0.45])), np.random.default_rng(0)
    single = basis.in_precision(np.complex64)
    fields = rng.standard_normal((len(state.density), 2 * len(basis))).view(complex) / (1 + basis.waves.squares) ** 2
    transform, values = field_transform(single), basis.to_grid(fields)
    assert isinstance(transform, FusedFields)
    np.testing.assert_allclose(transform.grid.unpack(transform.to_grid(fields)), values, atol=1e-5 * abs(values).max())
    np.testing.assert_allclose(transform.from_grid(transform.grid.pack(values)), fields, atol=1e-6)
    found, expected = (
        state.system.term(ExchangeCorrelation).kernel(state.density, on)(fields) for on in (single, basis)
    )
    np.testing.assert_allclose(found, expected, atol=1e-5 * abs(expected).max())


@pytest.mark.parametrize("fault", [None, "cut short", "writable by others", "no folder"])
def test_machine_code_is_compiled_once_unless_its_file_cannot_be_trusted(fault, tmp_path, monkeypatch):
    monkeypatch.setenv("DFPT_KRYLOV_CACHE", str(tmp_path))
    if fault == "no folder":
        (tmp_path / "kernels").touch()
    written = []

    def write():
        written.append(1)
        return "define i64 @answer() { ret i64 42 }"

    for _ in range(2):
        engine = compiled("answer", write)
        assert ctypes.CFUNCTYPE(ctypes.c_int64)(engine.get_function_address("answer"))() == 42
        for file in tmp_path.glob("kernels/*"):
            file.write_bytes(file.read_bytes()[: -9 if fault == "cut short" else None])
            file.chmod(0o666 if fault == "writable by others" else 0o600)
    assert len(written) == (2 if fault else 1)


def test_kernels_are_never_handed_memory_of_another_shape():
    waves = waves_within(np.eye(3), np.zeros(3), 2)
    with pytest.raises(ValueError, match="not packed"):
        FusedTransform((9, 9, 9), waves).multiply(np.ones((9, 9, 9)), np.ones((1, len(waves)), complex))
    with pytest.raises(ValueError, match="too small"):
        FusedTransform((9, 4, 4), waves)


def test_the_hamiltonian_equals_its_matrix_and_counts_its_applications():
    state = ground_state("magnet").state
    waves = state.system.waves_at(np.array([0.1, -0.4, 0.3]))
    hamiltonian = Hamiltonian(state.system, state.potential)
    columns = KpointHamiltonian(state.system, waves).apply(hamiltonian, 1, np.eye(len(waves), dtype=complex))
    np.testing.assert_allclose(columns.T, dense_hamiltonian(state.system, waves, state.potential[1]), atol=1e-13)
    assert hamiltonian.applications == len(waves)


def test_a_machine_without_llvm_gets_the_same_response_and_is_told(tmp_path):
    (tmp_path / "job.json").write_text(json.dumps(TINY | {"task": "dyson"}))
    script = "import sys; sys.modules['llvmlite'] = None; from aiida_dfpt_krylov.cli.engine import main; main()"
    done = subprocess.run(
        [sys.executable, "-c", script, "job.json", "--json"], cwd=tmp_path, capture_output=True, check=True
    )
    plain, compiled = json.loads(done.stdout), run(make_job(TINY | {"task": "dyson"}), tmp_path).results
    assert (plain["versions"]["kernels"], compiled["versions"]["kernels"]) == ("numpy", "compiled")
    assert any("NumPy's" in warning for warning in plain["warnings"])
    assert plain["energy_ha"] == pytest.approx(compiled["energy_ha"], abs=1e-10)
    assert plain["delta_rho_norm"] == pytest.approx(compiled["delta_rho_norm"], rel=1e-6)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize(("shape", "count", "orbitals"), [((9, 20, 12), 3, 1), ((18, 15, 16), 6, 3)])
def test_triple_sums_are_the_plain_sums_over_the_grid(shape, count, orbitals, dtype):
    draws = np.random.default_rng(0).standard_normal((3, orbitals, count, *shape, 2)).view(complex)[..., 0]
    left, fields, right = draws[0], draws[1, 0], draws[2]
    expected = np.einsum("naxyz,bxyz,ncxyz->abc", left.conj(), fields, right, optimize=True)
    for grid in (PackedGrid(shape, dtype), PlainGrid(shape, dtype)):
        found = grid.triple_sums(*(grid.pack(values.reshape(-1, *shape)) for values in (left, fields, right)))
        np.testing.assert_allclose(found, expected, atol=100 * np.finfo(dtype).eps * abs(expected).max())
