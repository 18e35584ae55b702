"""ABINIT's format 8. benchmarks/lanthanides.py compares energies with ABINIT itself."""

from functools import cache

import numpy as np
import pytest

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.pseudos import load_pseudopotential
from tests.pseudos.psp8_writer import psp8_text
from tests.pseudos.upf_writer import ATOM_RADIUS, CORE_RADIUS

Q = np.linspace(0, 8, 17)
text = cache(psp8_text)


@pytest.fixture
def load(tmp_path):
    def load(content, name="Si.psp8", element="Si"):
        (tmp_path / name).write_bytes(content.encode())
        return load_pseudopotential(element, str(tmp_path / name))

    return load


def kernels(pseudo):
    """The nonlocal operator of each l between two wave numbers, which no mixing of the projectors changes."""
    rows = iter(pseudo.projectors(Q))
    own = [np.array([next(rows) for _ in channel.coupling]) for channel in pseudo.channels]
    return np.array([p.T @ channel.coupling @ p for p, channel in zip(own, pseudo.channels, strict=True)])


@pytest.mark.parametrize(("extension", "l_local"), [(0, 4), (1, 2), (3, 4)])
def test_form_factors_are_those_of_the_analytic_potential(load, extension, l_local):
    pseudo, gth = (
        load(text(core_charge=0.5, extension=extension, l_local=l_local)),
        load_pseudopotential("Si", "GTH-PADE"),
    )
    assert (pseudo.valence, pseudo.functional, pseudo.has_spin_orbit) == (4, "lda", False)
    assert pseudo.local(Q) == pytest.approx(gth.local(Q), abs=1e-5)
    assert kernels(pseudo) == pytest.approx(kernels(gth), abs=1e-6)
    assert pseudo.core_density(Q) == pytest.approx(0.5 * np.exp(-((Q * CORE_RADIUS) ** 2) / 2), abs=1e-7)
    atom = pytest.approx(4 * np.exp(-((Q * ATOM_RADIUS) ** 2) / 2), abs=1e-5)
    assert pseudo.valence_density(Q) == atom if extension else pseudo.valence_density(Q) is None


def test_the_content_tells_the_format(load):
    assert load(text().replace("\n", "\r\n"), "silicon.upf").local(Q) == pytest.approx(load(text()).local(Q))
    with pytest.raises(InputError, match="is a pseudopotential for Si"):
        load(text(), element="Ge")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("8 7 1 4", "6 7 1 4", "ABINIT's format 6, which is not supported"),
        ("14.0000 4.0000", "140.0000 4.0000", "no element has the atomic number 140"),
        ("14.0000 4.0000", "14.0000 12.0000", "does not end as that of 12 charges"),
        ("14.0000 4.0000", "fourteen", "line 2 lacks"),
        (" 401 0 ", " 400 0 ", "damaged"),
        (" 401 0 ", " 4000000000 0 ", "damaged"),
        ("2 1 0 0 0  nproj", "2 -1 0 0 0  nproj", "nproj is out of range"),
        ("1 1  extension", "5 1  extension", "extension_switch 5"),
        ("\n3 4.0000000000000D-02", "\n3 NaN", "line 10 lacks"),
        ("\n3 4.0000000000000D-02", "\n3 3.0D-02", "not a linear one"),
        ("\n3 4.0", "\n4 4.0", "not numbered from 1 to 401"),
        ("\n4\n", "\n3\n", "local potential is labelled 3"),
    ],
)
def test_a_damaged_file_is_refused(load, old, new, cause):
    assert old in text()
    with pytest.raises(InputError, match=cause):
        load(text().replace(old, new))


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.999])
def test_a_truncated_file_is_refused(load, share):
    with pytest.raises(InputError, match="psp8 file 'Si.psp8' is truncated or damaged"):
        load(text()[: int(share * len(text()))])
