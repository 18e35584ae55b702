import pytest

from aiida_dfpt_krylov.job.planning.files import make_job, merge
from aiida_dfpt_krylov.job.planning.result_keys import RESULT_KEYS
from tests.job.samples import TINY


@pytest.fixture(scope="session")
def compute(tmp_path_factory):
    """Run the tiny job with some keys replaced. All share one folder, so no step is computed twice."""
    from aiida_dfpt_krylov.job.planning.runner import run

    folder = tmp_path_factory.mktemp("work")
    documented = {key for group in RESULT_KEYS.values() for key in group}

    def compute(must_converge=True, **keys):
        results = run(make_job(merge(TINY, keys)), folder).results
        assert results["converged"] or not must_converge, results["error"]
        assert not set(results) - documented
        return results

    return compute
