"""UPF files as generators write them, against the analytic pseudopotential that they tabulate."""

import re

import numpy as np
import pytest

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.engine.pseudos import load_pseudopotential
from aiida_dfpt_krylov.engine.pseudos.radial import BesselTransform
from tests.pseudos.upf_writer import ATOM_RADIUS, CORE_RADIUS, upf_text, write_upf

Q = np.concatenate([[0.0], np.random.default_rng(0).uniform(0.01, 15, 200)])


@pytest.fixture
def load(tmp_path):
    def load(content, element="Si"):
        path = tmp_path / "pseudo é.upf"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_pseudopotential(element, str(path))

    return load


def form_factors(pseudo):
    return np.vstack([pseudo.local(Q), pseudo.projectors(Q), pseudo.core_density(Q), pseudo.valence_density(Q)])


@pytest.mark.parametrize("logarithmic", [False, True])
@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("element", ["H", "Si", "Ce"])
def test_tabulated_gth_has_the_analytic_form_factors(load, element, version, logarithmic):
    gth = load_pseudopotential(element, "GTH-PBE")
    upf = load(upf_text(element, "GTH-PBE", version=version, logarithmic=logarithmic, core_charge=0.8), element)
    assert (upf.valence, upf.functional) == (gth.valence, "pbe")
    assert upf.local(Q) == pytest.approx(gth.local(Q), abs=2e-6)
    assert upf.projectors(Q) == pytest.approx(gth.projectors(Q), abs=1e-6)
    assert upf.core_density(Q) == pytest.approx(0.8 * np.exp(-((Q * CORE_RADIUS) ** 2) / 2), abs=1e-7)
    assert upf.valence_density(Q) == pytest.approx(gth.valence * np.exp(-((Q * ATOM_RADIUS) ** 2) / 2), abs=1e-7)
    for ours, theirs in zip(upf.channels, gth.channels, strict=True):
        assert ours.angular_momentum == theirs.angular_momentum
        assert ours.coupling == pytest.approx(theirs.coupling)


def test_without_core_correction_there_is_no_core(load):
    assert load(upf_text()).core_density(Q) is None


SPELLINGS = {
    "D exponents": lambda text: re.sub(r"(\d)E([-+])", r"\1d\2", text),
    "exponents without a letter": lambda text: re.sub(r"E-(\d\d)\b", r"-0\1", text),
    "long logicals": lambda text: text.replace('"T"', '".true."').replace('"F"', '".FALSE."'),
    "single quotes": lambda text: text.replace('"', "'"),
    "markup in the notes": lambda text: text.replace("Tabulated", "&input a<b, <PP_R> it's / \xe9"),
    "markup in the header": lambda text: text.replace(' element="', ' author="A & B <c>, d\'E" element=" '),
    "Windows line ends": lambda text: text.replace("\n", "\r\n"),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "Latin-1": lambda text: text.replace("Tabulated", "Tabul\xe9").encode("latin-1"),
}


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spelling_changes_nothing(load, spelling, version):
    text = upf_text(version=version, core_charge=0.5)
    assert np.array_equal(form_factors(load(SPELLINGS[spelling](text))), form_factors(load(text)))


def test_projectors_are_grouped_by_channel_in_any_file_order(load):
    text = upf_text(version=1, core_charge=0.5)
    first, second, third = re.findall(r"<PP_BETA>.*?</PP_BETA>\n", text, re.DOTALL)
    shuffled = text.replace(first + second + third, first + third + second)
    shuffled = re.sub(r"^([123]) ([123]) (?=\S+E)", lambda m: m[0].translate({50: 51, 51: 50}), shuffled, flags=re.M)
    plain, other = load(text), load(shuffled)
    assert np.array_equal(form_factors(other), form_factors(plain))
    assert [c.coupling.tolist() for c in other.channels] == [c.coupling.tolist() for c in plain.channels]


@pytest.mark.parametrize(
    ("words", "functional"),
    [(" SLA  PZ   NOGX NOGC", "lda"), ("PBE", "pbe"), ("sla-pw-psx-psc", "pbesol"), ("BLYP", "BLYP"), ("", None)],
)
@pytest.mark.parametrize("version", [1, 2])
def test_functional_is_recognised(load, version, words, functional):
    assert load(upf_text(version=version, functional=words)).functional == functional


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ({"pseudo_type": "US"}, "ultrasoft"),
        ({"pseudo_type": "PAW", "is_ultrasoft": "T"}, "PAW"),
        ({"pseudo_type": "1/r"}, "Coulomb"),
        ({"z_valence": "3.0"}, "charge of 3"),
        ({"mesh_size": 1201}, "1200 values where 1201"),
        ({"core_correction": "T"}, "no PP_NLCC"),
    ],
)
def test_refusals_name_the_cause(load, version, header, cause):
    with pytest.raises(InputError, match=cause):
        load(upf_text(version=version, **header))


@pytest.mark.parametrize("version", [1, 2])
def test_a_fully_relativistic_file_splits_into_a_scalar_part_and_one_with_l_dot_s(load, version):
    scalar, relativistic = load(upf_text(version=version)), load(upf_text(version=version, spin_orbit=0.3))
    assert relativistic.has_spin_orbit and not scalar.has_spin_orbit

    def p_kernel(pseudo, matrix):
        rows = pseudo.projectors(np.linspace(0, 4, 9))[-len(matrix) :]
        return rows.T @ matrix @ rows

    plain, channel = p_kernel(scalar, scalar.channels[1].coupling), relativistic.channels[1]
    assert p_kernel(relativistic, channel.coupling) == pytest.approx(plain, abs=1e-10)
    assert p_kernel(relativistic, channel.spin_orbit) == pytest.approx(0.3 * plain, abs=1e-10)


def test_a_relativistic_file_with_a_wrong_j_or_none_is_damaged(load):
    with pytest.raises(InputError, match="j is not l"):
        load(upf_text(spin_orbit=0.1).replace('jjj="1.5"', 'jjj="2.5"'))
    with pytest.raises(InputError, match="no PP_RELBETA.1"):
        load(upf_text(has_so="T"))


def with_section(text, tag, change):
    def replaced(match):
        return match[1] + " ".join(change(match[2].split())) + "\n"

    return re.sub(rf"(<{re.escape(tag)} [^>]*>)([^<]*)", replaced, text)


@pytest.mark.parametrize(
    ("tag", "change", "cause"),
    [
        ("PP_BETA.2", lambda words: ["0.0"] * len(words), "projector 2 holds zeros"),
        ("PP_BETA.3", lambda words: words[::-1][:1] + ["1e-3", "7.0"] + words[3:], "projector 3 holds zeros or stray"),
        ("PP_CHI.1", lambda words: ["NaN", *words[1:]], "PP_CHI holds a value that is not finite"),
        ("PP_CHI.1", lambda words: words[:-8], "PP_CHI holds 1192 values where 1200"),
    ],
)
def test_arrays_that_are_not_whole_are_refused(load, tag, change, cause):
    text = upf_text(orbitals=[(1, 2, 1.8)], generated="Generated using ONCVPSP code")
    assert load(text).orbitals
    with pytest.raises(InputError, match=cause):
        load(with_section(text, tag, change))


def test_the_radial_cutoff_ends_the_local_potential_alone(tmp_path):
    clean = write_upf(tmp_path / "clean.upf", orbitals=[(1, 2, 3.0)])
    noisy = write_upf(tmp_path / "noisy.upf", orbitals=[(1, 2, 3.0)], tail_noise=1e-5)
    exact, long = load_pseudopotential("Si", clean), load_pseudopotential("Si", noisy)
    short = load_pseudopotential("Si", noisy, 5.99)
    shell = 4 * np.pi / 3 * (10**3 - 6.5**3)
    assert long.local(Q[:1]) - exact.local(Q[:1]) == pytest.approx(1e-5 * shell, rel=0.01)
    assert short.local(Q) == pytest.approx(exact.local(Q), abs=1e-9)
    assert np.array_equal(short.orbitals[0].form_factor(Q), exact.orbitals[0].form_factor(Q))
    with pytest.raises(InputError, match="not yet that of a point charge"):
        load_pseudopotential("Si", clean, 1.0)


def test_wrong_files_are_refused(load, tmp_path):
    with pytest.raises(InputError, match="for Si. Give one for Ge"):
        load(upf_text(), "Ge")
    with pytest.raises(InputError, match="not a UPF file"):
        load("")
    with pytest.raises(InputError, match="neither a file nor a CP2K name"):
        load_pseudopotential("Si", str(tmp_path))
    with open(tmp_path / "huge.upf", "wb") as file:
        file.truncate(2**26)
    with pytest.raises(InputError, match="larger than"):
        load_pseudopotential("Si", file.name)


@pytest.mark.parametrize("version", [1, 2])
def test_every_truncation_is_refused(load, version):
    text = upf_text(version=version, core_charge=0.5).rstrip()
    after_tags = [match.end() for match in re.finditer(">\n", text)]
    for length in [*np.random.default_rng(1).integers(40, len(text), 60), *after_tags[1:], len(text) - 1]:
        with pytest.raises(InputError, match="truncated"):
            load(text[:length])


@pytest.mark.parametrize("version", [1, 2])
def test_fuzzed_files_are_refused_or_give_finite_form_factors(load, version):
    rng = np.random.default_rng(version)
    text = upf_text(version=version, core_charge=0.5)
    markup = [match.start() for match in re.finditer(r'[<>"]|  ', text)]
    junk = ["", "<", ">", '"', "-1", "0", "99999999999", "nan", "1e999", "\n", "\x00", "²", "/", " 7 "]
    refused = 0
    for _ in range(300):
        start = max(0, rng.choice(markup) + rng.integers(-6, 12)) if rng.random() < 0.8 else rng.integers(len(text))
        try:
            pseudo = load(text[:start] + rng.choice(junk) + text[start + rng.choice([0, 1, 3, 40]) :])
        except InputError:
            refused += 1
        else:
            assert np.isfinite(pseudo.local(Q[:2])).all() and np.isfinite(pseudo.projectors(Q[:2])).all()
    assert 100 < refused < 300


def test_a_rewritten_file_is_read_again(load):
    assert load(upf_text()) is load(upf_text())
    assert load(upf_text(core_charge=0.25)).core_density(Q)[0] == pytest.approx(0.25)


def test_table_is_accurate_smooth_and_free_of_history():
    r = np.linspace(0, 10, 400)
    weighted = np.random.default_rng(2).uniform(0, 0.05, (4, 400)) * np.exp(-r)
    gradual, at_once = (BesselTransform(r, weighted, range(4)) for _ in range(2))
    q = np.concatenate([Q[1:], [4.0, 8.0]])
    for limit in (0.5, 4.0, 9.0):
        gradual(np.array([limit]))
    assert np.array_equal(gradual(q), at_once(q))
    assert at_once(q) == pytest.approx(at_once.exact(q), abs=1e-10)
    slope = (at_once(q + 1e-5) - at_once(q - 1e-5)) / 2e-5
    assert slope == pytest.approx((at_once.exact(q + 1e-5) - at_once.exact(q - 1e-5)) / 2e-5, abs=1e-7)
