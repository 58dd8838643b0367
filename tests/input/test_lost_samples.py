"""A sample that a table has lost keeps its place in time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import TEN_TWENTY, noise
from vendors import events, read, repair, scalp

import gpubad
from gpubad._input.files import open_file

RATE, TOTAL = 256, 2560
LOST = np.r_[100:2400:37, 700:712, 1500:1540]
CLOCKS = {
    "exact": ("timestamps", np.arange(TOTAL) / RATE),
    "milliseconds": ("timestamps", np.round(1.6e9 + np.arange(TOTAL) / RATE, 3)),
    "packets": ("timestamps", 1.6e9 + np.arange(TOTAL) // 12 * 12 / RATE),
    "index": ("", np.arange(TOTAL)),
    "counter": ("Sample Index", np.arange(TOTAL) % 4000),
}


@pytest.fixture(scope="module")
def x():
    x = scalp(RATE, 10).round(3)
    x[4] = 0
    return x


def table(path, x, clock, lost=LOST, spelled="{time}" + "," * 19):
    heading, times = CLOCKS[clock]
    rows = [",".join(map(str, [time, *own])) for time, own in zip(times.tolist(), x.T, strict=True)]
    for row in lost:
        rows[row] = spelled and spelled.format(time=times[row])
    path.write_text("\n".join([",".join([heading, *TEN_TWENTY]), *filter(None, rows)]) + "\n")
    return path


@pytest.mark.parametrize(
    ("clock", "spelled"),
    [
        *((clock, "{time}" + "," * 19) for clock in CLOCKS),
        ("packets", "{time}" + ",nan" * 19),
        *((clock, "," * 19) for clock in ("exact", "milliseconds", "index")),
        *((clock, None) for clock in ("exact", "milliseconds", "counter")),
    ],
)
def test_each_way_to_lose_a_sample(tmp_path, x, clock, spelled):
    source = table(tmp_path / "a.csv", x, clock, spelled=spelled)
    flags = ["--sfreq", RATE] * ("time" not in CLOCKS[clock][0])
    record = repair(source, tmp_path / "b.fif", "--units", "uV", *flags)
    got, there = read(tmp_path / "b.fif"), ~np.isin(range(TOTAL), LOST)
    assert (got.info["sfreq"], got.n_times, record["interpolated"]) == (RATE, TOTAL, ["Fz"])
    assert_allclose(
        got.get_data("Cz")[0] * 1e6,
        np.interp(range(TOTAL), np.flatnonzero(there), x[9, there]),
        atol=1e-3,
    )
    marked = np.zeros(TOTAL, bool)
    for note in (own for own in got.annotations if own["description"] == "BAD_lost_samples"):
        marked[round(note["onset"] * RATE) :][: round(note["duration"] * RATE)] = True
    assert_array_equal(marked, ~there)
    assert f"{len(set(LOST))} samples are lost" in str(record["not_kept"])


@pytest.mark.parametrize("method", ["auto", "prep"])
def test_losses_make_no_channel_bad(tmp_path, x, method):
    whole, lossy = (table(tmp_path / f"{len(own)}.csv", x, "exact", own) for own in ([], LOST[:60]))
    expected, got = (gpubad.detect(own, method=method, units="uV") for own in (whole, lossy))
    assert (got.bads, got.bad_segments) == (expected.bads, [])


@pytest.mark.parametrize("clock", ["exact", "packets"])
def test_a_table_that_begins_and_ends_with_lost_samples(tmp_path, x, clock):
    got = open_file(table(tmp_path / "a.csv", x, clock, np.r_[:300, TOTAL - 5 : TOTAL]))
    assert (got.sfreq, got.ch_names) == (RATE, TEN_TWENTY)
    assert_array_equal(got.samples[:, 300:-5], x[:, 300:-5])


@pytest.mark.parametrize("clock", ["exact", "packets", None])
def test_empty_rows_and_events_take_no_time(tmp_path, x, clock):
    lines = table(tmp_path / "a.csv", x, clock or "exact", []).read_text().splitlines()
    lines = [f"{lines[0]},Elements", *(f"{line}," for line in lines[1:])]
    lines.insert(900, lines[900].split(",")[0] + "," * 20 + "/blink")
    lines.insert(400, "," * 20)
    (tmp_path / "a.csv").write_text(
        "\n".join(own if clock else own.split(",", 1)[1] for own in lines)
    )
    record = repair(tmp_path / "a.csv", tmp_path / "b.fif", "--sfreq", RATE)
    got = read(tmp_path / "b.fif")
    assert (got.n_times, events(got)) == (TOTAL, []) and "may be events" in str(record["not_kept"])
    assert ("taken for a spreadsheet's" in str(record["not_kept"])) == (clock != "exact")


@pytest.mark.parametrize(
    "times",
    [
        np.round(np.arange(TOTAL) / 990, 3),
        np.round(np.arange(TOTAL) / 512, 3),
        np.arange(TOTAL) / RATE + np.abs(noise(TOTAL)) / RATE,
    ],
)
def test_rounding_and_jitter_are_no_loss(tmp_path, x, times, monkeypatch):
    monkeypatch.setitem(CLOCKS, "exact", ("time", times))
    assert_array_equal(open_file(table(tmp_path / "a.csv", x, "exact", [])).samples, x)


def test_an_unreadable_stamp_loses_no_rate(tmp_path, x, monkeypatch):
    heading, times = CLOCKS["exact"]
    monkeypatch.setitem(CLOCKS, "exact", (heading, np.where(times == 1, np.nan, times)))
    got = open_file(table(tmp_path / "a.csv", x, "exact", spelled=None))
    assert (got.sfreq, got.samples.shape[1]) == (RATE, TOTAL)
