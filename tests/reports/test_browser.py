"""The page in use, in headless Chromium, on a wide screen and on a phone. All tests share one browser."""

import codecs
import csv
import io
import json
import re
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import phono3py
import pytest
from ase import units
from matplotlib.image import imread
from playwright.sync_api import expect, sync_playwright

from aiida_dfpt_krylov.job.results.figures import Figure
from aiida_dfpt_krylov.job.tasks import TASKS
from aiida_dfpt_krylov.reports import render
from tests.job.samples import CONDUCTING_SILICON_JOB, COUPLED_ALUMINIUM_JOB
from tests.pseudos.upf_writer import write_upf
from tests.reports.conftest import JOBS, TINY
from tests.reports.made_up import made_up
from tests.reports.test_conditions import CONDITIONS, RUNS
from tests.reports.test_publishing import AWKWARD, with_text

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium")
PATIENCE_MS = 120_000  # for a busy machine
expect.set_options(timeout=PATIENCE_MS)

SCREENS = {
    "wide": {"viewport": {"width": 1300, "height": 800}},
    "phone": {"viewport": {"width": 360, "height": 700}, "has_touch": True, "is_mobile": True},
}
on_both_screens = pytest.mark.parametrize("screen", SCREENS)
INVERSE_CM_PER_THZ = 1e12 / (100 * units._c)

# In another process, because Playwright and AiiDA each want this one's event loop.
WRITE_PAGE = """
import json, sys
from pathlib import Path
import numpy as np
from aiida import load_profile, orm
from aiida.common.links import LinkType
from aiida_dfpt_krylov.reports import find_runs, render
from aiida_dfpt_krylov.runtime.foreground import run_in_foreground
from aiida_dfpt_krylov.workflows.tasks import TASK_CHAINS

load_profile()
for task, keys in json.loads(sys.argv[1]).items():
    run_in_foreground(TASK_CHAINS[task].get_builder_from_protocol(keys.pop("structure"), overrides=keys))
(done,) = find_runs(task="phonons", formula="AlAs")
source = orm.load_node(done.pk)
np.savez("AlAs.npz", **dict(source.outputs.output_arrays.get_iterarrays()))
running = orm.WorkChainNode(process_type=source.process_type, label="unfinished")
for label in ("structure", "parameters"):
    running.base.links.add_incoming(source.inputs[label], LinkType.INPUT_WORK, label)
running.set_process_state("waiting")
running.store()
runs = find_runs()
for format in ("html", "json"):
    Path(f"report.{format}").write_text(render(runs, format), encoding="utf-8")
"""


@pytest.fixture(scope="module")
def records(launched):
    """The launched runs, a running one, and one of every other task: of silicon, unless the task needs more."""
    hydrogen = write_upf(launched.folder / "H.upf", "H", "GTH-PADE", orbitals=[(0, 1, 1.1)])
    special = {
        "dielectric": {"accuracy": {"epsilon_relative": 0.5, "max_refinements": 0}},
        "expansion": {"phonons": {"qmesh": [1, 1, 1]}, "expansion": {"volume_changes": [-0.03, 0.03]}},
        "distortions": {"phonons": {"qmesh": [1, 1, 1]}, "distortions": {"max_depth": 0}},
        "electron_phonon": {key: value for key, value in COUPLED_ALUMINIUM_JOB.items() if key != "task"},
        "conductivity": {key: value for key, value in CONDUCTING_SILICON_JOB.items() if key != "task"},
        "hubbard": {
            "structure": {
                "cell_angstrom": np.diag([1.5, 2.8, 2.8]).tolist(),
                "symbols": ["H"],
                "scaled_positions": [[0, 0, 0]],
            },
            "model": {"functional": "lda", "pseudos": {"H": str(hydrogen)}, "hubbard_u_ev": {"H": 3.0}},
            "basis": {"ecut_ha": 4, "kpoints": [3, 1, 1]},
            "hubbard": {"qmesh": [1, 1, 1]},
        },
    }
    others = sorted(TASKS.keys() - {job["task"] for job in JOBS.values()})
    jobs = {task: TINY | {"structure": "Si.cif"} | special.get(task, {}) for task in others}
    done = launched.command(sys.executable, "-c", WRITE_PAGE, json.dumps(jobs))
    assert done.returncode == 0, done.stderr
    return json.loads((launched.folder / "report.json").read_text())


@pytest.fixture(scope="module")
def alas(records, launched):
    """The record of the phonons of AlAs, with its arrays."""
    (record,) = [record for record in records if record["label"] == "AlAs.cif" and record["task"] == "phonons"]
    return record | dict(np.load(launched.folder / "AlAs.npz"))


@pytest.fixture(scope="module")
def tabs():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM)
        yield {name: browser.new_context(offline=True, **options).new_page() for name, options in SCREENS.items()}


@pytest.fixture
def browse(tabs, records, launched, tmp_path):
    """Opens the report of the real runs, or of the given ones. Any error of a script fails the test."""
    problems, used = [], []

    def note(problem):
        problems.append(str(problem))

    def open_page(screen="wide", address="", runs=None):
        path = tmp_path / f"{len(used)}.html"
        text = (launched.folder / "report.html").read_text() if runs is None else render(runs, "html")
        path.write_text(text, encoding="utf-8")
        used.append(tab := tabs[screen])
        tab.set_default_timeout(PATIENCE_MS)
        tab.on("pageerror", note)
        tab.on("console", note)
        tab.goto(path.as_uri() + (address and f"#{address}"))
        return tab

    yield open_page
    for tab in set(used):
        tab.remove_listener("pageerror", note)
        tab.remove_listener("console", note)
    assert not problems


def figure(page, title):
    return page.locator(f'figure[aria-label^="{title}"]:visible').first


def cells(table):
    return table.locator("tr").evaluate_all("rows => rows.map(row => [...row.cells].map(cell => cell.textContent))")


def listed(page):
    return page.locator("#runs .task:visible tbody tr").evaluate_all("rows => rows.map(row => row.dataset.uuid)")


def saved(page, button):
    with page.expect_download() as download:
        button.click()
    return download.value.path().read_bytes()


def csv_rows(content):
    return list(csv.DictReader(io.StringIO(content.decode("utf-8-sig"))))


def fits_sideways(page):
    return page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]


def at_point(alas, label):
    distance = alas["band_tick_distances"][alas["band_tick_labels"].tolist().index(label)]
    return alas["band_frequencies_thz"][np.abs(alas["band_distances"] - distance).argmin()]


@on_both_screens
def test_every_run_opens_and_shows_what_its_task_declares(browse, records, screen):
    page, titles = browse(screen), {}
    assert fits_sideways(page)
    for record in records:
        page.evaluate("uuid => location.hash = uuid", record["uuid"])
        expect(page.locator("#details .heading")).to_contain_text(record["uuid"])
        markup = re.sub('data:image[^"]*', "", page.locator("#details").inner_html())
        assert not re.search(r"NaN|undefined|Infinity|\[object", markup), record["task"]
        assert fits_sideways(page), record["task"]
        assert record["status"] in page.locator("#details .status").inner_text()
        if record["converged"]:
            assert 1 <= page.locator("#details .headline div").count() <= 14
            titles.setdefault(record["task"], set()).update(page.locator("#details figure:visible b").all_inner_texts())
        elif record["error"]:
            expect(page.locator("#details .error")).to_have_text(record["error"].replace("`", ""))
    assert {record["status"] for record in records} == {"converged", "failed", "refused", "running"}
    assert titles.keys() == TASKS.keys(), [record["error"] for record in records]
    for task, shown in titles.items():
        assert {one.title.lower() for one in TASKS[task].declared(Figure) if one.saved} <= set(map(str.lower, shown))
        assert "Settings" not in shown  # only on request
    assert titles["dyson"] >= {"Residual against cost", "Sternheimer tolerances", "Density response", "Crystal"}
    assert "Convergence of the ground state" in titles["scf"]


def test_the_critical_temperature_is_a_column_to_query_and_its_method_is_described(records, launched):
    def report(*words):
        done = launched.command("aiida-dfpt-krylov", "report", "--where", "Tc > 0.1", *words)
        assert done.returncode == 0, done.stderr
        return done.stdout

    (record,) = [record for record in records if record["task"] == "electron_phonon"]
    assert f"{record['tc_eliashberg_k']:.2f}" in report("--sort", "Tc")
    methods = " ".join(report("--format", "methods").split())
    assert r"$8\times8\times8$ with tetrahedra" in methods and r"\mu^* = 0.02" in methods and "Dynes, R. C." in methods


def test_the_conductivity_is_a_column_three_plots_and_a_folder_for_phono3py(browse, records, launched):
    def report(*words):
        return launched.command("aiida-dfpt-krylov", "report", "--where", f"{key} > 1", *words)

    key = "thermal_conductivity_300k_mean_w_m_k"
    (record,) = [record for record in records if record["task"] == "conductivity"]
    page = browse("wide", record["uuid"])
    for title in ("Lattice thermal conductivity", "Phonon lifetimes", "Conductivity by mean free path"):
        assert figure(page, title).locator("svg").count()
    assert "relaxation-time approximation" in " ".join(report("--format", "methods").stdout.split())
    first, again = (report("--format", "phono3py", "--output", "third") for _ in range(2))
    assert (first.returncode, again.returncode) == (0, 2) and "left alone" in again.stderr, first.stderr
    files = {f"fc{order}_filename": launched.folder / "third" / f"fc{order}.hdf5" for order in (2, 3)}
    model = phono3py.load(launched.folder / "third" / "phono3py_params.yaml", **files)
    model.mesh_numbers = record["conductivity_qmesh"]
    model.init_phph_interaction(exclude_gamma_acoustic=True, average_degenerate_weights=True)
    model.run_thermal_conductivity(
        temperatures=[300], is_isotope=True, use_isotope_two_sided_weights=True, transport_type="NJC23"
    )
    assert model.thermal_conductivity.kappa[0, 0, 0] == pytest.approx(record[key], rel=0.01)


def test_a_metals_bands_are_as_thick_as_their_linewidths(browse, records):
    (record,) = [record for record in records if record["task"] == "electron_phonon"]
    bands = figure(browse("wide", record["uuid"]), "Phonon linewidths")
    assert bands.locator("polygon.area").count() == 3
    widest = float(re.search(r"half width, up to ([\d.]+) GHz", bands.inner_text())[1])
    assert widest >= 0.99 * np.max(record["mode_half_widths_ghz"][1:])


@on_both_screens
def test_the_frequency_at_w_is_read_by_pointing(browse, alas, screen):
    page = browse(screen, alas["uuid"])
    bands = figure(page, "Phonon bands")
    bands.scroll_into_view_if_needed()
    label, frame = bands.locator("svg text", has_text=re.compile("^W$")).bounding_box(), bands.locator("rect.frame")
    point = page.touchscreen.tap if screen == "phone" else page.mouse.move
    point(label["x"] + label["width"] / 2 - 1, frame.first.bounding_box()["y"] + 1)
    expect(bands.locator("output")).to_contain_text(f"W · frequency {at_point(alas, 'W')[-1]:.5g} THz")

    box = frame.last.bounding_box()
    places = [text.bounding_box() for text in bands.locator("svg text", has_text=re.compile(r"^[\d.]+$")).all()]
    assert sum(place["x"] + place["width"] > box["x"] for place in places) >= 2, "the DOS has no scale"


def test_values_are_read_with_the_keys_and_in_tables_in_any_unit(browse, alas):
    page = browse("wide", alas["uuid"])
    thermal = figure(page, "Entropy and heat capacity")
    thermal.locator(".canvas").focus()
    for key in ("PageDown", "PageDown", "PageDown", "ArrowUp"):
        page.keyboard.press(key)
    capacity = alas["heat_capacity_j_k_mol"][alas["temperatures_k"] == 300].item()
    expect(thermal.locator("output")).to_have_text(re.compile(f"heat capacity · temperature 300 K · .*{capacity:.5g}"))
    rows = dict(cells(figure(page, "At 300 K")))
    assert [float(value) for name, value in rows.items() if "heat" in name] == [pytest.approx(capacity, rel=1e-4)]

    for unit, factor in (("meV", 1e15 * units._hplanck / units._e), ("cm⁻¹", INVERSE_CM_PER_THZ)):
        page.get_by_label("Frequencies in").select_option(unit)
        head, *rows = cells(figure(page, f"Frequency at the special points ({unit})"))
        shown = [float(row[head.index("W")]) / factor for row in rows]
        np.testing.assert_allclose(shown, at_point(alas, "W"), atol=2e-3)
    columns = csv_rows(saved(page, figure(page, "Phonon bands").get_by_role("button", name="CSV")))
    frequencies, states = np.array([row[-2:] for row in map(list, map(dict.values, columns)) if row[-1]], float).T
    assert np.trapezoid(states, frequencies) == pytest.approx(6, rel=0.02)
    page.get_by_role("link", name="All runs").click()
    row = page.locator(f'#runs tr[data-uuid="{alas["uuid"]}"]')
    expect(row).to_contain_text(f"{alas['highest_frequency_thz'] * INVERSE_CM_PER_THZ:.2f}")


def test_nothing_misleads(browse, alas, records):
    page = browse("wide", alas["uuid"])
    head, *modes = cells(figure(page, "Modes at Γ"))
    assert "with LO" in head[-1]
    assert float(modes[-1][-1]) == pytest.approx(alas["band_frequencies_thz"][0, -1], abs=2e-3)
    assert float(modes[-1][-1]) > float(modes[-1][1]) + 0.1
    head, first, *_ = cells(figure(page, "Raw Born charges (e)"))
    assert (head, first[0]) == (["force\xa0→", "x", "y", "z"], "Al 0, field x")
    colour = "element => getComputedStyle(element).color"
    warned = page.locator("#details .status").evaluate(colour)

    page.get_by_role("link", name="Strategies").click()
    assert page.locator("#runs .status.converged:not(.warned)").first.evaluate(colour) != warned
    expect(page.locator("#warnings")).to_contain_text("AlAs.cif")
    cost = figure(page, "Residual against cost")
    expect(cost.locator("svg").first).to_contain_text("tolerance 1e-4")
    assert "Dashed" not in figure(page, "Residual against step").inner_text()
    head, first, *_ = cells(page.locator("#strategies .choice:visible"))
    cost.locator(".canvas").focus()
    page.keyboard.press("End")
    expect(cost.locator("output")).to_contain_text(f"applications {first[head.index('applications of H')]} ")


def test_the_crystal_moves_in_the_chosen_mode(browse, alas):
    page = browse("wide", alas["uuid"])
    crystal = figure(page, "Crystal and modes")

    def displacements(mode):
        crystal.get_by_label("mode", exact=True).select_option(index=mode)
        rows = csv_rows(saved(page, crystal.get_by_role("button", name="CSV")))[:2]
        return np.array([[float(row[f"relative displacement {axis}"]) for axis in "xyz"] for row in rows])

    np.testing.assert_allclose(*displacements(0), atol=0.02)
    aluminium, arsenic = displacements(5)
    np.testing.assert_allclose(arsenic, -26.98 / 74.92 * aluminium, atol=0.02)
    ball = crystal.locator(".ball").first
    for act in (lambda: crystal.locator(".canvas").press("ArrowRight"), crystal.get_by_text("Play").click):
        before = ball.get_attribute("cx")
        act()
        expect(ball).not_to_have_attribute("cx", before)
    crystal.get_by_text("Stop").click()


def test_a_mode_that_is_picked_on_the_bands_moves(browse, alas):
    page = browse("wide", alas["uuid"])
    bands, crystal = figure(page, "Phonon bands"), figure(page, "Crystal and modes")
    canvas, index, band = bands.locator(".canvas"), 31, 2
    canvas.scroll_into_view_if_needed()
    left, top = canvas.evaluate(f"node => (point => [point.left, point.top])(node.firstChild.curves[{band}][{index}])")
    canvas.click(position={"x": left, "y": top})
    frequency = alas["band_frequencies_thz"][index, band]
    expect(crystal.locator(".canvas")).to_contain_text(f"mode {band + 1}: {frequency:.2f} THz")
    ball = crystal.locator(".ball").first
    expect(ball).not_to_have_attribute("cx", ball.get_attribute("cx"))
    crystal.get_by_text("Stop").click()
    rows = csv_rows(saved(page, crystal.get_by_role("button", name="CSV")))[:2]
    shown = [[float(row[f"relative displacement {axis}"]) for axis in "xyz"] for row in rows]
    np.testing.assert_allclose(shown, alas["band_displacements"][index, band, :, :, 0] / 127, atol=0.006)
    canvas.press("ArrowUp")
    canvas.press("Enter")
    expect(crystal.locator(".canvas")).to_contain_text(f"mode {band + 2}:")


@on_both_screens
def test_the_tree_of_phases_shows_each_at_its_energy(browse, screen):
    mode = {"qpoint": [0.5, 0.5, 0.5], "frequency_thz": -2.5}
    tree = [("Pm-3m", None, 0.0, "unstable"), ("I4/mcm", 0, -2.1, "unstable"), ("Imma", 0, -2.09, "not checked")]
    phases = [
        {"number": number, "parent": parent, "depth": 0 if parent is None else parent + 1, "space_group": group}
        | {"energy_mev_per_atom": energy, "stability": state, "atoms": 10, "same_as": None, "unfollowed": []}
        | {"mode": None if parent is None else mode}
        for number, (group, parent, energy, state) in enumerate([*tree, ("Ima2", 1, -3.0, "stable")])
    ]
    phases[1]["unfollowed"] = [mode | {"reason": "it needs 40 atoms"}]
    run = made_up("SrTiO3", task="distortions", distortions=phases, stable_space_group="Ima2")
    page = browse(screen, run.uuid, [run])
    drawn = figure(page, "Tree of phases")
    heights = np.array(drawn.locator("circle").evaluate_all("dots => dots.map(dot => dot.cy.baseVal.value)"))
    np.testing.assert_allclose((heights - heights[0]) / (heights[3] - heights[0]) * 3, [0, 2.1, 2.09, 3], atol=0.005)
    first, second = (float(drawn.locator("text", has_text=name).get_attribute("y")) for name in ("I4/mcm", "Imma"))
    assert abs(first - second) > 11 and fits_sideways(page)  # The letters are 11 pixels high.
    row = ["Ima2", "10", "-3.00", "full", "stable", "1", "2.5i THz at (0.5, 0.5, 0.5)"]
    assert cells(figure(page, "Phases"))[4][1:] == row
    assert "it needs 40 atoms" in figure(page, "Unstable modes").inner_text()


def test_figures_and_tables_are_saved(browse, alas, records, tmp_path):
    page = browse("wide", alas["uuid"])
    bands = figure(page, "Phonon bands")
    numbers = saved(page, bands.get_by_role("button", name="CSV"))
    rows = [list(row.values()) for row in csv_rows(numbers)][: len(alas["band_distances"])]
    np.testing.assert_allclose(np.array([row[2:8] for row in rows], float), alas["band_frequencies_thz"], rtol=1e-6)
    assert saved(page, bands.get_by_role("button", name="PNG")).startswith(b"\x89PNG")
    (tmp_path / "bands.svg").write_bytes(saved(page, bands.get_by_role("button", name="SVG")))
    assert (
        ElementTree.parse(tmp_path / "bands.svg").find("{*}metadata").text.split()
        == numbers.decode("utf-8-sig").split()
    )

    page.get_by_role("link", name="All runs").click()
    rows = csv_rows(saved(page, page.locator('[data-task="phonons"]').get_by_text("Save as CSV")))
    for row, record in zip(rows, [record for record in records if record["task"] == "phonons"], strict=True):
        for key in ("energy_ha", "highest_frequency_thz", "epsilon_static_mean"):
            assert (float(row[key]) if row[key] else None) == record.get(key)

    page.goto((tmp_path / "bands.svg").as_uri())
    assert page.evaluate("document.querySelector('text.title').textContent") == "AlAs.cif: Phonon bands"


@pytest.mark.skipif(not shutil.which("rsvg-convert"), reason="needs librsvg")
def test_a_saved_figure_is_drawn_by_a_program_that_is_no_browser(browse, alas):
    page = browse("wide", alas["uuid"])
    for title, colour in (("Phonon bands", (0, 114, 178)), ("Crystal and modes", (179, 38, 30))):
        image = saved(page, figure(page, title).get_by_role("button", name="SVG"))
        assert b"var(" not in image and b"<style" not in image
        drawn = subprocess.run(["rsvg-convert", "--zoom", "2"], input=image, capture_output=True, check=True).stdout
        pixels = np.rint(255 * imread(io.BytesIO(drawn))[..., :3])
        assert (pixels == 255).all(axis=2).mean() > 0.7 and (pixels == colour).all(axis=2).any(), title


def test_downloads_have_names_of_their_own_and_open_in_excel(browse, alas):
    page, names = browse("wide", alas["uuid"]), []

    def save(button):
        with page.expect_download() as download:
            button.click()
        assert download.value.path().read_bytes().startswith(codecs.BOM_UTF8)
        names.append(download.value.suggested_filename)
        return csv_rows(download.value.path().read_bytes())

    for title in ("Modes at Γ", "Phonon bands"):
        save(figure(page, title).get_by_role("button", name="CSV"))
    assert names[0] == f"AlAs_cif_pk{alas['pk']}_Modes_at_Gamma.csv"
    page.get_by_role("link", name="Strategies").click()
    for choice in (0, 1):
        page.locator("#strategies").get_by_label("Show").select_option(index=choice)
        rows = save(page.locator("#strategies .choice:visible").get_by_text("Save as CSV"))
        assert {row["strategy"] for row in rows} == {"bal", "D10"}
        save(figure(page, "Residual against cost").get_by_role("button", name="CSV"))
    assert len(set(names)) == len(names)


def test_results_say_what_they_are(browse, records):
    page = browse()

    def opened(task):
        record = next(record for record in records if record["task"] == task and record["converged"])
        page.evaluate("uuid => location.hash = uuid", record["uuid"])
        expect(page.locator("#details .heading")).to_contain_text(record["uuid"])
        assert "`" not in page.locator("#details").inner_text()
        return page.locator("#details")

    expect(opened("dyson").locator("h2")).to_contain_text(re.compile("bal|D10"))
    expect(opened("raman").locator(".headline")).to_contain_text(re.compile("symmetry of the strongest line.?T2g"))
    expect(opened("dielectric").locator(".headline")).to_contain_text("neutralised Born charge")
    opened("elastic")
    assert cells(figure(page, "Elastic tensor"))[0][4] == "4 (yz)"
    expect(opened("bands").locator(".legend").first).to_contain_text("Si p")


def test_the_filter_reads_what_where_reads(browse):
    page, label = browse(runs=RUNS), {run.uuid: run.label[0] for run in RUNS}
    found, expected = {}, CONDITIONS | {"phonons": "abcdefg", "mg": "ac", "static > 50": "c", "": "abcdefg"}
    for text in expected:
        page.get_by_label("Filter the runs").fill(text)
        found[text] = "".join(label[uuid] for uuid in listed(page))
    assert found == expected
    page.get_by_label("Filter the runs").fill("gap > 1")
    expect(page.locator("#matches")).to_have_text("No run has a value called “gap”.")
    for text in ("stable or", "not", "stabel", "(stable)", "ε0 = high", "ε0 >", "status = convergd", "label > 3"):
        page.get_by_label("Filter the runs").fill(text)
        expect(page.locator("#matches")).not_to_contain_text(" runs")


def test_the_view_outlives_a_change_of_unit_a_reload_and_the_way_back(browse):
    runs = [
        made_up(f"c{n}", highest_frequency_thz=n / 2, epsilon_static_mean=n % 7, energy_ha=-n) for n in range(1, 61)
    ]
    page = browse(runs=runs)
    page.get_by_label("Filter the runs").fill("highest (THz) > 20")
    expect(page.locator("#matches")).to_have_text("20 of 60 runs")
    page.get_by_label("Frequencies in").select_option("meV")
    expect(page.locator("#matches")).to_have_text("51 of 60 runs")
    page.locator("#runs").get_by_role("button", name="ε₀").click()
    page.locator("#runs").get_by_role("button", name="Next").click()
    page.locator("#scatter").get_by_label("y", exact=True).select_option("free energy (Ha)")
    before = listed(page)
    page.locator("#runs tbody a").first.click()
    page.get_by_text("More results").click()
    for change in (lambda: page.get_by_label("Frequencies in").select_option("cm⁻¹"), page.reload):
        change()
        expect(figure(page, "Numbers")).to_be_visible()
    page.get_by_label("Frequencies in").select_option("meV")
    page.go_back()
    page.reload()
    expect(figure(page, "Free energy against")).to_be_visible()
    assert listed(page) == before


def test_the_link_of_a_point_survives_the_way_to_it_across_other_points(browse):
    runs = [made_up(f"c{n}", highest_frequency_thz=float(n % 5), epsilon_static_mean=float(n // 5)) for n in range(50)]
    page = browse(runs=runs)
    scatter = page.locator("#scatter")
    scatter.scroll_into_view_if_needed()
    scatter.locator(".dot").first.hover()
    expect(scatter.locator("output")).to_contain_text("(c0)")
    link = scatter.get_by_role("link", name="open").bounding_box()
    page.mouse.move(link["x"] + 3, link["y"] + 3, steps=25)
    scatter.get_by_role("link", name="open").click()
    expect(page.locator("#details .heading")).to_contain_text(runs[0].uuid)


def test_imported_fields_are_text_and_a_rerun_links_to_the_old_run(browse):
    old, *runs = [with_text(f"<img src=x onerror=alert(1)></script>{text}", energy_ha=-1.0) for text in AWKWARD]
    runs[0].replaces, old.replaced_by = old, runs[0].pk
    page = browse(runs=runs)
    page.get_by_label("Filter the runs").fill("hull < 0")
    expect(page.locator("#matches")).to_have_text("4 of 4 runs")
    page.locator("#runs tbody a").first.click()
    assert dict(cells(figure(page, "From the structure")))["remark"] == runs[0].label
    page.get_by_role("link", name=f"run {old.pk}").click()
    expect(page.locator("#details .heading")).to_contain_text(old.uuid)
    assert page.locator("img").count() == 0


@on_both_screens
def test_a_screening_is_sorted_paged_plotted_and_printed(browse, screen):
    values = np.random.default_rng(0).permutation(45) * 3.0 + 1
    results = {"dynamically_stable": True, "energy_ha": -1e3, "lowest_frequency_thz": 0.0, "volume_angstrom3": 1e3}
    runs = [
        made_up(
            f"crystal_{'x' * 30}_{value:g}", epsilon_static_mean=value, highest_frequency_thz=100 / value, **results
        )
        for value in values
    ]
    page = browse(screen, runs=[made_up("other", task="scf", energy_ha=-1.0), *runs])
    table = page.locator("#runs table").first
    assert cells(table)[0][1] == "stable"
    for _ in range(2):
        table.get_by_role("button", name="ε₀").click()
    order = [runs[index].uuid for index in np.argsort(-values)]
    assert listed(page)[:20] == order[:20]
    page.locator("#runs").get_by_role("button", name="Next").click()
    assert listed(page)[:20] == order[20:40]
    table.evaluate("table => table.parentElement.scrollLeft = 1e4")
    assert table.locator("tbody .name").first.bounding_box()["x"] > 0

    page.emulate_media(media="print")
    size = page.viewport_size
    page.set_viewport_size({"width": 700, "height": 900})
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert listed(page)[:45] == order
    assert table.evaluate("table => table.getBoundingClientRect().right") <= 700
    page.evaluate("dispatchEvent(new Event('afterprint'))")
    page.set_viewport_size(size)
    page.emulate_media(media="screen")

    page.get_by_label("Filter the runs").fill("ε0 > 125")
    scatter = page.locator("#scatter")
    scatter.get_by_label("x", exact=True).select_option("static constant")
    scatter.get_by_label("y", exact=True).select_option("highest frequency (THz)")
    expect(scatter.locator(".dot")).to_have_count(3)
    last = scatter.locator(".dot").last
    last.tap() if screen == "phone" else last.hover()
    expect(scatter.locator("output")).to_contain_text("static constant 133 · highest frequency 0.7518797 THz")
    scatter.get_by_role("link", name="open").click()
    expect(page.locator("#details .heading")).to_contain_text(order[0])


@on_both_screens
def test_links_reload_and_back(browse, alas, records, screen):
    page = browse(screen)
    cause = page.locator("#failures td.prose").first.bounding_box()
    assert cause["x"] + cause["width"] <= page.viewport_size["width"]
    page.get_by_label("Filter the runs").fill("phonons")
    link = page.locator(f'#runs tr[data-uuid="{alas["uuid"]}"] a')
    link.scroll_into_view_if_needed()
    top = page.evaluate("scrollY")
    link.click()
    heading = page.locator("#details h2")
    expect(heading).to_be_focused()
    page.go_back()
    expect(link).to_be_focused()
    assert page.evaluate("scrollY") == top
    page.go_forward()
    page.reload()
    expect(heading).to_have_text("AlAs.cif · phonons")
    page.go_back()
    expect(page.get_by_label("Filter the runs")).to_have_value("phonons")
    expect(heading).to_have_count(0)

    for address, text in ((alas["uuid"][:8], "AlAs.cif · phonons"), ("0badc0de", "no run with the UUID “0badc0de”")):
        page.evaluate("address => location.hash = address", address)
        expect(heading).to_contain_text(text)


def test_a_sweep_over_cutoff_and_mesh_gets_convergence_plots_with_errors(browse):
    runs = [
        made_up(
            "Si",
            settings={"basis": {"ecut_ha": cutoff, "kpoints": [k] * 3, "fft_size": [cutoff] * 3}},
            highest_frequency_thz=15 + 10 / cutoff + 1 / k,
            lowest_frequency_thz=1e-8 * k,
            errors={"frequency_thz": 0.25},
        )
        for cutoff in (20, 10)
        for k in (4, 10, 2)
    ]
    page = browse(runs=runs)
    section = page.locator("#convergence")
    assert section.locator("option").all_inner_texts() == [f"Si2 (Si), phonons: {x}" for x in ("cutoff (Ha)", "k mesh")]
    section.get_by_label("Show").select_option(index=1)
    assert section.locator("figcaption b").all_inner_texts() == ["Highest frequency against k mesh"]
    assert section.locator(".legend span").all_inner_texts() == ["cutoff (Ha) 20", "cutoff (Ha) 10"]
    expect(section.locator(".bars")).to_have_count(2)
    section.locator(".canvas").press("End")
    expect(section.locator("output")).to_contain_text("10x10x10 · highest frequency 15.6 ± 0.25 THz")


def test_an_address_that_fits_several_runs_lists_them(browse):
    page = browse(address="00000000", runs=RUNS)
    expect(page.locator("#details li")).to_have_count(len(RUNS))
