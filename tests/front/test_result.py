"""Saving, showing and reporting a result."""

import json
import os
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
from support import METHODS, ROOT, faulty, run

import gpubad
from gpubad._front.cohort.pages import write_pages

HOSTILE = ["<b>x</b>", "=1+1", r"$\frac{$", "{score}", "<script>document.title='ran'</script>"]


def test_format_1_always_loads():
    """Never regenerate this file: it stands for what users have stored."""
    path = ROOT / "tests" / "data" / "result-format-1.json"
    stored, result = json.loads(path.read_text()), gpubad.Result.load(path)
    again = result.to_dict()
    assert stored.pop("format_version") == 1 and {key: again[key] for key in stored} == stored
    assert result.bad_names == ["E2", "E3", "E6"] and result.spans == {5: [(1.0, 2.0)]}
    assert gpubad.plan_repair(result).interpolate == [1, 2, 5] and "E3" in result._repr_html_()


@pytest.mark.parametrize("method", METHODS)
def test_round_trip_and_views(tmp_path, method):
    result = run(faulty(), method=method)
    result.save(tmp_path / "a.json")
    loaded = gpubad.Result.load(tmp_path / "a.json")
    assert loaded.to_dict() == result.to_dict() and str(loaded) == str(result)
    assert all(np.array_equal(loaded.window_scores[k], v) for k, v in result.window_scores.items())
    assert f"{len(result.bads)} of 32 channels bad" in repr(result)
    assert len(loaded.plot().axes[0].patches) == 32


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format_version": 2}', "Upgrade"),
        ("[]", "not a gpubad result"),
        ('{"format_version": 1}', "damaged"),
        ("{", "a.json"),
    ],
)
def test_unreadable_results(tmp_path, text, message):
    (tmp_path / "a.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        gpubad.Result.load(tmp_path / "a.json")


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError("disk full")

    (tmp_path / "a.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="disk full"):
        run(faulty()).save(tmp_path / "a.json")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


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
