"""The wall time of the step `qmesh` for Gamma and the q of least symmetry, on one core over that on two.

    python benchmarks/two_cores.py FILE.cif

It needs `pseudos install` and an idle machine. The bands that all q share are part of the time.
"""

import sys
import tempfile
from pathlib import Path

from common import RESULTS, save_row
from default_memory import at_general_q, measure

if __name__ == "__main__":
    file = Path(sys.argv[1])
    with tempfile.TemporaryDirectory() as scratch:
        request, _ = at_general_q(file, Path(scratch))
        one, two = (
            measure(request.changed(resources={"cores": cores}), Path(scratch, str(cores)))[0].results["seconds"]
            for cores in (1, 2)
        )
    row = {"one_s": round(one, 1), "two_s": round(two, 1), "speedup": round(one / two, 2)}
    print(row)
    save_row(RESULTS / "two_cores.json", file.stem, row)
