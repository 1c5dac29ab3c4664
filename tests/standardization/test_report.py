import base64
import html
import re
import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

import standardization
import tmle
from standardization import write_report
from standardization._report.saving import write_whole

COLUMNS = {"outcome": "outcome", "provider": "provider", "covariates": ["age", "severity"]}
NAMES = {"P01": "<script>", "P02": "</td><script>alert(1)</script>", "P03": "$x^$ & 病院\x0b"}


@pytest.fixture(scope="module")
def data():
    data, _ = standardization.simulate_providers(providers=10, patients=1200, effect_sd=0.7)
    data.loc[0, "provider"] = "Tiny"
    return data.replace({"provider": NAMES})


@pytest.fixture(scope="module")
def profile(data):
    return standardization.indirect(data, **COLUMNS, learners="glm", folds=2, random_state=7)


@pytest.fixture(scope="module")
def report(profile, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    write_report(profile, path, min_volume=5)
    return path


def text_of(path):
    return " ".join(html.unescape(re.sub("<[^>]+>", "", path.read_text("utf-8"))).split())


def test_the_report_states_findings_cautions_and_settings(profile, report):
    flags, text = profile.table(min_volume=5)["flag"].value_counts(), text_of(report)
    assert f"Of 11 providers, {flags['higher']} " in text
    assert f"and {flags['as expected']} are not clearly different" in text
    assert "No verdict for 1 (fewer than 5 patients): Tiny." in text
    assert "1 of these rows describes 10 or fewer patients" in text
    assert "Do not rank" in text
    assert "Providers in order" not in text
    for setting in ["learners='glm'", "random_state=7", "bound=0.02", "min_volume=5", "level=0.95"]:
        assert setting in text
    assert f"numpy {np.__version__}" in text


def test_the_plots_are_inside_the_file_and_keep_labels_as_text(report):
    sources = re.findall(r'(?:src|href)="([^"]*)"', report.read_text("utf-8"))
    images = [base64.b64decode(s.removeprefix("data:image/svg+xml;base64,")) for s in sources]
    _funnel, _glm, overlap = (list(ElementTree.fromstring(svg).itertext()) for svg in images)
    assert {"<script>", "$x^$ & 病院 "} < set(overlap)


def test_a_direct_report_ranks_and_shows_no_patients_values(data, tmp_path):
    data = data[data["provider"] != "Tiny"]
    learners = {
        "outcome": tmle.Known(np.full(len(data), 0.23456789)),
        "provider": LogisticRegression(C=0.5, solver="newton-cholesky"),
    }
    folds = ["secret a", "secret b"] * (len(data) // 2) + ["secret a"]
    profile = standardization.direct(data, **COLUMNS, learners=learners, folds=folds)
    write_report(profile, tmp_path / "report.html", title="Deaths <2024>")
    text = text_of(tmp_path / "report.html")
    assert "Deaths <2024>" in text
    assert "Providers in order" in text
    assert "LogisticRegression(C=0.5, solver='newton-cholesky')" in text
    assert "2345678" not in text
    assert "secret" not in text


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fill_the_disk(path, content):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    path = tmp_path / "report.html"
    path.write_text("old")
    monkeypatch.setattr(Path, "write_bytes", fill_the_disk)
    with pytest.raises(OSError, match=r"No space.*report\.html"):
        write_whole(path, "new")
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


@pytest.fixture
def page():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not on the PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-quic"])
        yield browser.new_page(offline=True)
        browser.close()


def test_the_table_sorts_and_searches_in_a_browser(profile, report, page):
    def shown():
        return page.locator("#providers tbody tr:visible th").all_text_contents()

    trouble = []
    page.on("pageerror", lambda error: trouble.append(error))
    page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
    page.goto(report.as_uri())
    table = profile.table(min_volume=5).rename(index=lambda label: label.replace("\x0b", " "))
    assert shown() == table.index.tolist()
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")

    for ascending in (True, False):
        page.get_by_role("button", name="Patients").click()
        assert shown() == table["n"].sort_values(ascending=ascending, kind="stable").index.tolist()
    for _ in range(2):
        page.get_by_role("button", name="p-value").click()
        assert shown()[-1] == "Tiny"  # it has none

    page.get_by_role("searchbox").fill("<SCRIPT>")
    assert sorted(shown()) == [NAMES["P02"], "<script>"]
    assert page.get_by_role("status").inner_text() == "Showing 2 of 11."
    page.get_by_role("searchbox").fill("higher")
    assert set(shown()) == set(table.index[table["flag"] == "higher"])
    assert page.locator("script").count() == 1
    assert not trouble
