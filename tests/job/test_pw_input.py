"""Inputs of pw.x, against pw.x's own lattices and its description of the format."""

import numpy as np
import pytest

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.structures import as_structure

INPUT = """\
 &CONTROL calculation='scf' /
 &SYSTEM
   {lattice}, nat = 2, ntyp = 2, ecutwfc = 30 ! a remark
   {more}
 /
 &ELECTRONS
 /
 ATOMIC_SPECIES
   Fe1 56.935 Fe.upf
   Fe_down 55.845 Fe.upf
 ATOMIC_POSITIONS {{crystal}}
   Fe1 0 0 0 0 0 0
   Fe_down 1/2 0.5d0 0.5 1 1 0
 {cards}
"""
AXES_TIMES_1_3_7 = {
    **{1: [1, 3, 7], 2: [3, 5, 1], 3: [5.5, 4.5, 1.5], -3: [4.5, 2.5, -1.5], 4: [1, 2.0981, 9.8]},
    **{5: [3.9361, 6.751, 2.5945], -5: [6.5465, 4.6491, 0.8544], 6: [1, 3, 9.8], 7: [3.9, 6.9, 2.9], 8: [1, 3.6, 9.8]},
    **{9: [2.3, 1.3, 9.8], -9: [-1.3, 2.3, 9.8], 91: [1, -3.1, 6.7], 10: [5.4, 2.3, 6.7], 11: [7.2, 6.2, 2.6]},
    **{12: [1, 3.702, 9.8], -12: [1, 3.6, 9.882], 13: [-4.4, 3.702, 5.4], -13: [2.3, 1.3, 9.882]},
    **{14: [1, 3.7942, 10.0493]},
}
"""The crystal axes that pw.x 7.5 prints for each `ibrav` and the `celldm` below, times the vector (1, 3, 7)."""


@pytest.fixture
def read(tmp_path):
    def read(more="", cards="", lattice="ibrav = 1, A = 2.9"):
        (tmp_path / "iron.in").write_text(INPUT.format(lattice=lattice, more=more, cards=cards))
        return as_structure(tmp_path / "iron.in")

    return read


@pytest.mark.parametrize("ibrav", AXES_TIMES_1_3_7)
def test_every_bravais_lattice_is_that_of_pw(read, ibrav):
    celldm = ", ".join(f"celldm({n + 1}) = {value}" for n, value in enumerate([9.448630623, 1.2, 1.4, 0.1, 0.2, 0.3]))
    cell = np.array(read(lattice=f"ibrav = {ibrav}, {celldm}").cell_angstrom)
    assert cell @ [1, 3, 7] / 5 == pytest.approx(AXES_TIMES_1_3_7[ibrav], abs=1e-4)


def test_species_keep_their_own_masses_moments_and_flags(read):
    iron = read("nspin = 2, starting_magnetization(1) = 0.25, starting_magnetization(2) = -0.125")
    assert iron.symbols == ["Fe", "Fe"] and iron.masses_amu == [56.935, 55.845]
    assert iron.magnetic_moments == [4, -2] and "per valence electron" in iron.notes[0]
    assert iron.fixed == [(True, True, True), (False, False, True)] and iron.fixed_axes == "cartesian"
    in_magnetons = read("nspin = 2, starting_magnetization(1) = 3, starting_magnetization(2) = -0.5")
    assert in_magnetons.magnetic_moments == [3, -0.5]


@pytest.mark.parametrize(
    ("more", "cards", "told"),
    [
        ("", "HUBBARD (ortho-atomic)\nU Fe1-3d 4.6", "hubbard_u_ev: {Fe: 4.6}"),
        ("lda_plus_u = .true., Hubbard_U(1) = 3", "", "hubbard_u_ev: {Fe: 3}"),
        ("input_dft = 'hse'", "", "model.functional"),
        ("vdw_corr = 'd3'", "", "model.dispersion"),
        ("starting_magnetization(1) = 0.5", "", "nspin is not 2"),
        ("nbnd = 30", "K_POINTS gamma", "nbnd, K_POINTS"),
    ],
)
def test_what_is_not_used_is_named(read, more, cards, told):
    assert told in " ".join(read(more, cards).notes)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"more": "tot_charge = -1"}, "only neutral cells"),
        ({"lattice": "ibrav = 4, A = 3"}, "needs further lengths"),
        ({"lattice": "ibrav = 0"}, "CELL_PARAMETERS"),
        ({"more": "noncolin=T, starting_magnetization(1)=2, starting_magnetization(2)=2, angle1(2)=90"}, "collinear"),
    ],
)
def test_refusals(read, keys, cause):
    with pytest.raises(InputError, match=cause):
        read(**keys)
