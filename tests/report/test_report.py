"""The HTML report."""

import json
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
from support import faulty, run

import gpubad
from gpubad._cohort.pages import write_pages
from gpubad._input import assemble

HOSTILE = ["<b>x</b>", "=1+1", r"$\frac{$", "{score}", "<script>document.title='ran'</script>"]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def report(tmp_path):
    s = faulty()
    s.data[1, 2100] = np.nan
    for row, name in zip([1, *s.bads], HOSTILE, strict=True):
        s.ch_names[row] = name
    result = run(s, ch_names=s.ch_names)
    result.save_report(tmp_path / "report.html", s.data)
    return result, tmp_path / "report.html"


def test_report_is_complete_self_contained_and_keeps_text_as_text(report):
    result, path = report
    page = Page(path.read_text())
    tags = [tag for tag, _ in page.tags]
    assert (tags.count("img"), tags.count("svg"), tags.count("path")) == (2, 5, 10)
    assert all(
        own[key].startswith("data:")
        for _, own in page.tags
        for key in ("src", "href")
        if key in own
    )
    for phrase in (
        "Clustering",
        "Skipped",
        "sensitivity=1.0",
        result.status,
        result.reasons[9][0],
        gpubad.get_clustering_recommendation(result.clustering),
    ):
        assert phrase in page.text
    for shown in (page, Page(result._repr_html_())):
        assert all(name in shown.text for name in HOSTILE) and not {"b", "script"} & {
            tag for tag, _ in shown.tags
        }


def in_browser(path, script):
    """What `script` returns once the page has loaded in headless Chromium."""
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("needs Chromium")
    probe = path.with_name("probe.html")
    probe.write_text(
        path.read_text()
        + "<script>onload = () => document.body.dataset.probe = "
        + f"JSON.stringify((() => {{ {script} }})())</script>"
    )
    flags = [
        "--headless",
        "--no-sandbox",
        "--disable-background-networking",
        f"--user-data-dir={path.parent / 'profile'}",
        "--dump-dom",
    ]
    dom = subprocess.run(
        [browser, *flags, probe.as_uri()], capture_output=True, text=True, timeout=120, check=True
    ).stdout
    return json.loads(next(own for tag, own in Page(dom).tags if tag == "body")["data-probe"])


def test_report_in_chromium(report):
    script = """return [
        document.title,
        [...document.images].map(image => image.naturalWidth > 500),
        [...document.querySelectorAll('path')].every(path => path.getBBox().width > 800),
    ]"""
    assert in_browser(report[1], script) == ["Recording - gpubad", [True, True], True]


def test_tables_sort_in_chromium(tmp_path):
    rows = [
        {"recording": name, "status": "ok", "n_bad": count}
        for name, count in zip("abc", (10, 2, 9), strict=True)
    ]
    write_pages(tmp_path, rows, rows)
    script = """const sorted = () => {
        document.querySelectorAll('th button')[3].click();
        return [...document.querySelectorAll('tbody tr')].map(r => r.cells[0].textContent).join('');
    };
    return [sorted(), sorted()]"""
    assert in_browser(tmp_path / "compare.html", script) == ["bca", "acb"]


def test_a_file_is_parsed_once_for_a_detection_and_its_report(tmp_path, monkeypatch):
    opened, original = [], assemble.open_file
    monkeypatch.setattr(assemble, "open_file", lambda *args: opened.append(1) or original(*args))
    np.savetxt(tmp_path / "a.csv", faulty().data.T[:1000], delimiter=",")
    gpubad.detect(tmp_path / "a.csv", 200).save_report(tmp_path / "a.html")
    assert len(opened) == 1 and "<svg" in (tmp_path / "a.html").read_text()
