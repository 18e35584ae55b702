"""How quickly Chromium opens and filters the page of a screening of 1,000 phonon runs.

Computes the phonons of AlAs in a temporary profile, and lists that run 1,000 times with other names and numbers. The
page holds the bands, DOS, thermal curves and modes of every copy that it has room for, as for different crystals.

Targets, for each 1,000 runs: it opens in under 3 s, and filters in under 0.2 s. Both end when the frame is drawn.
Beside each stands the CPU time of the process that renders the page, which a busy machine changes less.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import uuid
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import RESULTS, save_row
from playwright.sync_api import sync_playwright

COMMAND = Path(sys.executable).with_name("aiida-dfpt-krylov")
JOB = {
    "task": "phonons",
    "structure": {
        "cell_angstrom": [[0, 2.81, 2.81], [2.81, 0, 2.81], [2.81, 2.81, 0]],
        "symbols": ["Al", "As"],
        "scaled_positions": [[0, 0, 0], [0.25, 0.25, 0.25]],
    },
    "protocol": "fast",
    "model": {"functional": "lda"},
    "basis": {"ecut_ha": 5, "kpoints": [2, 2, 2]},
    "phonons": {"qmesh": [2, 2, 2]},
}
FILTERS = ("stable", "stable insulator ε0 > 10", "5 < highest < 20", "crystal_7", "Al not metal", "")
MEASURED = ("open_seconds", "open_cpu_seconds", "filter_seconds", "filter_cpu_seconds", "open_one_run_seconds")
DRAWN = "new Promise((resolve) => requestAnimationFrame(() => setTimeout(resolve)))"
TIME_FILTER = f"""async (text) => {{
    const [start, input] = [performance.now(), document.getElementById("filter")];
    input.value = text;
    input.dispatchEvent(new Event("input"));
    await {DRAWN};
    return (performance.now() - start) / 1000;
}}"""
TIME_RUN = f"""async (uuid) => {{
    const start = performance.now();
    location.hash = uuid;
    await new Promise((resolve) => addEventListener("hashchange", resolve, {{ once: true }}));
    await {DRAWN};
    return (performance.now() - start) / 1000;
}}"""


def copies_of(run, count):
    rng = np.random.default_rng(0)
    for number in range(count):
        results = run.results | {
            "dynamically_stable": bool(rng.random() < 0.8),
            "highest_frequency_thz": rng.uniform(3, 40),
            "epsilon_infinity_mean": (electronic := rng.uniform(2, 15)),
            "epsilon_static_mean": electronic + rng.exponential(10),
        }
        yield replace(run, pk=number, uuid=str(uuid.uuid4()), label=f"crystal_{number}.cif", results=results)


def write_page(folder, count):
    os.environ |= {"AIIDA_PATH": str(folder / ".aiida"), "OMP_NUM_THREADS": "1"}
    (folder / "job.json").write_text(json.dumps(JOB))
    subprocess.run([COMMAND, "run", "job.json"], check=True, capture_output=True, cwd=folder)

    from aiida import load_profile

    from aiida_dfpt_krylov.reports import find_runs, render

    load_profile()
    runs = list(copies_of(*find_runs(), count))
    (folder / "page.html").write_text(render(runs, "html"), encoding="utf-8")
    return folder / "page.html", runs[0].uuid  # Among runs of one age, the first listed get figures.


def measure(browser, path, first):
    page = browser.new_page(viewport={"width": 1300, "height": 1600})  # tall enough to show the scatter plot too
    devtools = page.context.new_cdp_session(page)
    devtools.send("Performance.enable")

    def cpu_seconds():
        metrics = devtools.send("Performance.getMetrics")["metrics"]
        return next(metric["value"] for metric in metrics if metric["name"] == "ProcessTime")

    start = time.perf_counter()
    page.goto(path.as_uri())
    page.evaluate(DRAWN)
    opening = time.perf_counter() - start
    filtering, cpu = [], [cpu_seconds()]
    for text in FILTERS:
        filtering.append(page.evaluate(TIME_FILTER, text))
        cpu.append(cpu_seconds())
    one_run = page.evaluate(TIME_RUN, first)
    if not page.locator('figure[aria-label="Phonon bands"]').count():
        sys.exit("the page does not hold the bands of its first run")
    page.close()
    return opening, cpu[0], max(filtering), np.diff(cpu).max(), one_run


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path, first = write_page(Path(folder), arguments.runs)
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
            times = np.median([measure(browser, path, first) for _ in range(arguments.repeats)], axis=0).round(3)
        row = {"runs": arguments.runs, "megabytes": round(path.stat().st_size / 1e6, 1)}
    row |= zip(MEASURED, times.tolist(), strict=True)
    print(row)
    save_row(RESULTS / "report_page.json", str(arguments.runs), row)
    thousands = max(arguments.runs / 1000, 1)
    sys.exit(
        0 if row["open_seconds"] < 3 * thousands and row["filter_seconds"] < 0.2 * thousands else "a target was missed"
    )


if __name__ == "__main__":
    main()
