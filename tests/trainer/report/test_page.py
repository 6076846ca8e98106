import shutil
from html.parser import HTMLParser

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from equivar import load_study
from equivar_trainer.comparison import compare
from equivar_trainer.report import svg
from equivar_trainer.report.page import render
from tests.helpers import two_input_bundle
from tests.plant.test_loading import rated_study
from tests.trainer.comparison.studies import COLLAPSE_KW, HOURS, OUT_OF_REACH_KW, write_study

NAME = '<script>alert("x")</script> $1 & $2'
SECTIONS = [
    "verdict",
    "results",
    "out-of-band",
    "stress",
    "reach",
    "loading",
    "map",
    "distance",
    "power",
    "curves",
    "convergence",
    "voltage",
]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append(data.strip())

    def values(self, *names):
        return [attrs[name] for _, attrs in self.tags for name in names if name in attrs]

    @property
    def sections(self):
        return [attrs["id"] for tag, attrs in self.tags if tag == "section"]


@pytest.fixture(scope="module")
def html(tmp_path_factory):
    load_kw = {1: OUT_OF_REACH_KW, 5: COLLAPSE_KW}
    study = load_study(write_study(tmp_path_factory.mktemp("study"), load_kw, NAME))
    return render(compare(study, ["ieee1547", "droop"], [two_input_bundle(study)], draws=2))


def test_the_sections_come_in_order_with_the_verdict_first(html):
    assert Page(html).sections == [*SECTIONS, "rules", "certificate", "notes"]
    assert "step 1 (01:00), where the uncontrolled voltage is at its worst" in " ".join(
        html.split()
    )


def test_a_feeder_without_ratings_is_said_to_have_none(html):
    assert "The feeder gives no ratings" in html


def test_an_overload_is_in_the_verdict_and_has_its_place_and_time(tmp_path):
    page = Page(render(compare(rated_study(tmp_path), ["droop"], draws=0)))
    assert any("The worst is old, at 120.0 % of its rating at 12:00." in t for t in page.texts)
    assert {"120.0", "old", "12:00", "Highest loading on the feeder"} <= set(page.texts)
    assert page.values("class")[0] == "mixed"


def test_the_page_stands_alone(html):
    page = Page(html)
    ids, links = page.values("id"), page.values("href", "xlink:href", "src")
    assert len(ids) == len(set(ids))
    assert all(link.startswith("data:") or link.removeprefix("#") in ids for link in links)
    assert all(clip[5:-1] in ids for clip in page.values("clip-path"))
    assert len(html) < 1_000_000


def test_a_name_stays_text(html):
    page = Page(html)
    assert f"Volt/Var comparison: {NAME}" in page.texts
    assert "script" not in dict(page.tags)


@pytest.mark.parametrize("name", [NAME, r"$\frac{a$", 'x id="y" url(#z) font-family: a', "変電所"])
def test_a_name_in_a_drawing_stays_text(name):
    page = Page(svg.panel(lambda axes: axes.set_title(name), name))
    assert name in page.texts
    assert page.values("aria-label") == [name]


def test_thinning_a_long_series_keeps_its_extremes_and_gaps():
    values = np.ones(500_000)
    values[[123_457, 400_001]], values[1000:5000] = (0.5, 1.5), np.nan
    steps, kept = svg.thinned(values)
    assert len(steps) <= 1500
    assert {123_457, 400_001} <= set(steps)
    assert np.isnan(kept).any()


def test_a_study_that_always_diverges_still_gets_a_report(tmp_path):
    study = load_study(write_study(tmp_path, dict.fromkeys(range(HOURS), COLLAPSE_KW)))
    page = Page(render(compare(study, ["droop"])))
    assert "The power flow diverges at every step." in page.texts
    assert "convergence" not in page.sections


@pytest.mark.long
def test_a_three_phase_feeder_is_mapped_by_its_worst_phase(reference_data, tmp_path):
    master = (reference_data / "opendss" / "13Bus" / "IEEE13Nodeckt.dss").as_posix()
    der = '[[der]]\nid = "pv"\nbus = "675"\nq_max_kvar = 300\n'
    path = tmp_path / "study.toml"
    path.write_text(f'[feeder]\nsource = "{master}"\n[profiles]\nstep_minutes = 60\n{der}')
    assert "on its worst phase" in render(compare(load_study(path), ["droop"]))


def test_the_page_fits_a_phone_with_legible_drawings(html):
    if not (chromium := shutil.which("chromium")):
        pytest.skip("chromium is not on PATH")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        page.set_viewport_size({"width": 360, "height": 700})
        page.set_content(html)
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        scales = page.evaluate(
            "[...document.querySelectorAll('svg')].filter(s => s.clientWidth)"
            ".map(s => s.clientWidth / s.viewBox.baseVal.width)"
        )
    assert min(scales) >= 1  # so that 10-point text is 10 pixels or more
