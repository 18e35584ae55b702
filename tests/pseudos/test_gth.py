"""The analytic form factors against quadrature of the real-space formulas, and the table against pyscf's reader."""

import subprocess
import sys

import numpy as np
import pytest
from scipy.special import spherical_jn

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.pseudos import default_name, functional_warning, load_pseudopotential
from aiida_dfpt_krylov.engine.pseudos.gth_table import gth_names
from tests.pseudos.upf_writer import gth_local, gth_projectors

Q = np.array([0.05, 0.7, 2.3, 6.1, 13.0])
NODES, WEIGHTS = np.polynomial.legendre.leggauss(300)
R, DR = 8 * (NODES + 1), 8 * WEIGHTS


@pytest.mark.parametrize("element", ["H", "Li", "O", "Si", "K", "Fe", "Ge", "Cs", "Ce", "Au", "U"])
def test_form_factors_match_quadrature(element):
    for name in gth_names()[element]:
        gth = load_pseudopotential(element, name)
        short_range = 4 * np.pi * DR * R * (R * gth_local(gth, R) + gth.valence)
        expected = short_range @ spherical_jn(0, np.outer(R, Q)) - 4 * np.pi * gth.valence / Q**2
        assert gth.local(Q) == pytest.approx(expected, abs=1e-8)
        assert gth.local(np.zeros(1))[0] == pytest.approx(short_range.sum(), abs=1e-8)
        for (ell, p), row in zip(gth_projectors(gth, R), gth.projectors(Q), strict=True):
            assert DR @ (R * p) ** 2 == pytest.approx(1)
            expected = 4 * np.pi * (DR * R**2 * p) @ spherical_jn(ell, np.outer(R, Q)) / Q**ell
            assert row == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("element", ["H", "C", "Ga", "Fe", "Gd", "Bi"])
@pytest.mark.parametrize(("functional", "family"), [("lda", "gth-pade"), ("pbe", "gth-pbe"), ("pbesol", "gth-pbe")])
def test_default_parameters_are_those_that_pyscf_reads(element, functional, family):
    from pyscf.gto.basis import load_pseudo

    electrons, radius, _, coefficients, _, *channels = load_pseudo(family, element)
    gth = load_pseudopotential(element, default_name(element, functional))
    assert (gth.valence, gth.local_radius, list(gth.local_coefficients)) == (sum(electrons), radius, coefficients)
    expected = [(ell, radius, np.array(h).tolist()) for ell, (radius, count, h) in enumerate(channels) if count]
    assert [(c.angular_momentum, c.radius, c.coupling.tolist()) for c in gth.channels] == expected


def test_every_entry_loads_with_the_valence_in_its_name():
    entries = [(element, name) for element, names in gth_names().items() for name in names]
    assert len(entries) > 400
    for element, name in entries:
        assert load_pseudopotential(element, name).valence == int(name.removesuffix("_old").rpartition("q")[2])


def test_aliases_and_letter_case_name_one_object():
    assert load_pseudopotential("Si", "gth-lda") is load_pseudopotential("Si", "GTH-PADE-q4")


def test_unknown_names_are_refused_with_the_choices():
    with pytest.raises(InputError, match="GTH-PBE-q16"):
        load_pseudopotential("Fe", "GTH-PBE-q7")
    with pytest.raises(InputError, match="no pseudopotential.*Og.*UPF"):
        default_name("Og", "pbe")


def test_another_functional_gets_a_warning():
    gth = load_pseudopotential("Si", "GTH-PADE-q4")
    assert functional_warning(gth, "lda") is None
    assert "generated for the functional lda" in functional_warning(gth, "pbe")


def test_reading_the_table_does_not_import_pyscf():
    code = (
        "import sys; from aiida_dfpt_krylov.engine.pseudos import load_pseudopotential as load;"
        "load('Si', 'GTH-PBE'); print('pyscf' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
