import subprocess
import sys

SCRIPT = """
import signal

import numpy as np
from ase.build import bulk

from aiida_dfpt_krylov.analysis.phonons.interpolation import Interpolation
from aiida_dfpt_krylov.engine.parallel import run_as_team
from aiida_dfpt_krylov.job.planning.files import make_job

crystal = make_job({"task": "scf", "structure": bulk("Al")}).structure
springs = np.array([7.0] + [-1.0] * 7)[None, :, None, None] * np.eye(3)


def frequencies():
    return Interpolation(crystal, None, (2, 2, 2), springs, None, True).bands()["band_frequencies_thz"]


signal.alarm(60)
expected = frequencies()
for found in run_as_team(lambda team: team.gather(frequencies()), 2):
    np.testing.assert_allclose(found, expected, atol=1e-4)
"""


def test_a_team_that_is_forked_after_phonopy_has_computed_can_use_it_too():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
