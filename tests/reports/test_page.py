"""The page, as a browser shows it."""

import html
import json
import re
import shutil
import subprocess

import pytest

from aiida_dfpt_krylov.reports import find_runs, render
from aiida_dfpt_krylov.reports.page import data

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
needs_browser = pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium")


def embedded(page):
    return json.loads(re.search(r'id="data">(.*?)</script>', page)[1])["runs"]


@pytest.fixture
def browse(tmp_path):
    """The document after its scripts have run. No host name resolves, so the page has to bring all that it needs."""

    def open_page(page, width=1300):
        (tmp_path / "page.html").write_text(page, encoding="utf-8")
        options = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking", "--dump-dom"]
        options += [f"--user-data-dir={tmp_path / 'browser'}", "--host-resolver-rules=MAP * ~NOTFOUND"]
        options += [f"--window-size={width},900", "--enable-logging=stderr"]
        done = subprocess.run(
            [CHROMIUM, *options, (tmp_path / "page.html").as_uri()], capture_output=True, encoding="utf-8", timeout=120
        )
        assert "CONSOLE" not in done.stderr
        return done.stdout

    return open_page


@pytest.fixture
def probe(browse):
    """What a script of the test returns. The page's own policy would forbid that script, so it is taken out."""

    def evaluate(page, script, **options):
        page = re.sub(r'<meta http-equiv="Content-Security-Policy".*', "", page)
        page += f"<script>document.title = JSON.stringify((() => {{ {script} }})())</script>"
        return json.loads(html.unescape(re.search("<title>(.*?)</title>", browse(page, **options))[1]))

    return evaluate


def test_page_needs_no_other_file_and_names_every_node(stored):
    runs = find_runs()
    page = render(runs, "html")
    assert all(target.startswith("#") for target in re.findall(r'(?:href|src)="([^"]*)"', page))
    for run in runs:
        assert f'href="#{run.uuid}"' in page
    solve = stored["stopped"]
    shown = embedded(page)[solve.uuid]
    assert shown["nodes"]["output_history"] == solve.outputs.output_history.uuid
    residuals = solve.outputs.output_history.get_array("estimated_residual")
    assert shown["history"]["estimated_residual"] == pytest.approx(residuals, rel=1e-4)


def test_past_the_limit_only_the_newest_runs_get_a_slice(stored, monkeypatch):
    monkeypatch.setattr(data, "MOST_PICTURED", 3)
    shown = embedded(render(find_runs([stored["sweep"].pk]), "html")).values()
    assert ["slice" in run for run in shown] == [False] * 5 + [True] * 3
    assert ["pictureLeftOut" in run for run in shown] == [True] * 5 + [False] * 3


@needs_browser
def test_sweep_page_draws_the_papers_pictures(stored, browse):
    document = browse(render(find_runs([stored["sweep"].pk]), "html"))
    assert set(re.findall(r'<svg [^>]*aria-label="([^"]*)"', document)) == {
        "Residual against step",
        "Residual against cost",
        "Sternheimer tolerances",
        "CG iterations",
        "Cost",
        "Cost per Sternheimer equation",
        "Time",
        "Force response",
        "Density response",
    }


@needs_browser
def test_every_run_opens_and_fits_a_narrow_window(stored, probe):
    script = """
        return [...document.querySelectorAll("#runs tbody tr")].map((row) => {
            row.click();
            dispatchEvent(new Event("hashchange"));
            const details = document.getElementById("details");
            return {
                uuid: details.querySelector("code").textContent,
                figures: [...details.querySelectorAll("figcaption")].map((caption) => caption.textContent),
                broken: /NaN|undefined|Infinity/.test(details.innerHTML.replace(/data:image[^"]*/, "")),
                overflow: document.documentElement.scrollWidth > document.documentElement.clientWidth,
            };
        });
    """
    runs = find_runs()
    views = probe(render(runs, "html"), script, width=500)
    assert [view["uuid"] for view in views] == [run.uuid for run in runs]
    assert not any(view["broken"] or view["overflow"] for view in views)
    figures = {(run.formula, run.task): set(view["figures"]) for run, view in zip(runs, views, strict=True)}
    assert figures["Si2", "phonons"] >= {
        "Phonon bands and density of states",
        "Entropy and heat capacity",
        "Dielectric tensors",
        "Born charges, raw",
    }
    assert "Ground state" in figures["Al", "scf"]


@needs_browser
def test_table_sorts_by_number_pages_and_filters(stored, probe):
    script = """
        const shown = () => [...document.querySelectorAll("#runs tbody tr")].map((row) => row.dataset.uuid);
        const header = [...document.querySelectorAll("#runs th")].find((cell) => cell.textContent === "H appl.");
        header.click();
        header.click();
        const pages = [shown()];
        document.querySelector("#runs .pager button:last-child").click();
        pages.push(shown());
        const search = document.querySelector("#runs input");
        search.value = "si4 D10";
        search.dispatchEvent(new Event("input"));
        return [pages, shown()];
    """
    runs = find_runs()
    pages, filtered = probe(render(runs * 2, "html"), script)
    counts = {run.uuid: run.results.get("hamiltonian_applications") or -1 for run in runs}
    assert [len(page) for page in pages] == [20, 6]
    assert [counts[uuid] for page in pages for uuid in page] == sorted([*counts.values()] * 2, reverse=True)
    assert set(filtered) == {run.uuid for run in find_runs(strategy="D10") if run.formula == "Si4"}
