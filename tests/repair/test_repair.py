"""Clustering, plans, settings and interpolation."""

import mne
import numpy as np
import pytest
from matplotlib.colors import to_rgba
from numpy.testing import assert_allclose
from support import faulty, nearest_to, noise, quietly, real_raw, recording, run, sim

import gpubad


def islands(sizes):
    """Groups of 7 sensors far from each other, of which the first `sizes[i]` are bad."""
    centres = sim(len(sizes), 100, 1).positions
    positions = (centres[:, None] + noise(len(sizes), 7, 3) * 1e-3).reshape(-1, 3)
    return positions, [
        7 * group + member for group, size in enumerate(sizes) for member in range(size)
    ]


def test_clustering_equals_a_plain_loop():
    s = sim(64)
    bads = [*nearest_to(s, 10, 5), 60, 41]
    got = gpubad.compute_bad_channel_clustering(s.to_raw(), [s.ch_names[row] for row in bads])
    shares = []
    for row, detail in zip(bads, got["details"], strict=True):
        near = nearest_to(s, row, 7)[1:]
        bad = [s.ch_names[other] for other in near if other in bads]
        shares.append(100 * len(bad) / 6)
        assert detail == {
            "channel": s.ch_names[row],
            "nearest_channels": [s.ch_names[other] for other in near],
            "bad_neighbors": bad,
            "n_bad_neighbors": len(bad),
            "pct_bad_neighbors": pytest.approx(shares[-1]),
            "is_clustered": len(bad) >= 3,
            "mean_distance_to_neighbors": pytest.approx(
                np.linalg.norm(s.positions[near] - s.positions[row], axis=1).mean()
            ),
        }
    assert (got["mean_pct_bad_neighbors"], got["max_pct_bad_neighbors"]) == pytest.approx(
        (np.mean(shares), max(shares))
    )
    assert (
        got["n_clustered_channels"]
        == len(got["clustered_channels"])
        == sum(share >= 50 for share in shares)
        > 0
    )
    assert gpubad.compute_bad_channel_clustering(s.positions, []).keys() == got.keys()


@pytest.mark.parametrize(
    ("sizes", "percent", "severity"),
    [
        ([3, 1, 0], 0, "none"),
        ([4, 3, 3, 3, 3, 3, 2], 400 / 21, "mild"),
        ([4, 3, 3, 3, 3, 3, 1], 20, "moderate"),
        ([4, 3, 1], 50, "moderate"),
        ([4, 3, 0], 400 / 7, "severe"),
    ],
)
def test_severity_boundaries_and_actions(sizes, percent, severity):
    positions, bads = islands(sizes)
    got = gpubad.compute_bad_channel_clustering(positions, bads)
    assert (got["pct_clustered"], got["severity"]) == (pytest.approx(percent), severity)
    serious = severity in ("moderate", "severe")
    assert bool(got["warning"]) == serious == ("Drop" in gpubad.get_clustering_recommendation(got))
    clustered = [0, 1, 2, 3] if percent else []
    for action, dropped in [
        ("adaptive", clustered * serious),
        ("interpolate_all", []),
        ("drop_clustered", clustered),
        ("fail_on_severe", []),
    ]:
        if action == "fail_on_severe" and severity == "severe":
            with pytest.raises(ValueError, match="Severe clustering"):
                gpubad.plan_repair(positions, bads, action=action)
        else:
            plan = gpubad.plan_repair(positions, bads, action=action)
            assert (plan.drop, plan.interpolate) == (
                dropped,
                [row for row in bads if row not in dropped],
            )


def test_ten_channel_safeguard():
    positions, bads = islands([4, 0])
    assert gpubad.plan_repair(positions, bads).drop == bads
    with pytest.warns(gpubad.GpubadWarning, match="fewer than 10"):
        plan = gpubad.plan_repair(positions[:13], bads)
    assert (plan.drop, plan.interpolate, plan.fallback_to_interpolation) == ([], bads, True)


@pytest.mark.parametrize(
    ("sizes", "status"),
    [
        ([1] * 6 + [0] * 4, "ok"),
        ([1] * 7 + [0] * 3, "warning"),
        ([2] * 6 + [1, 0, 0, 0], "warning"),
        ([2] * 7 + [0] * 3, "exclude"),
        ([4] + [0] * 9, "exclude"),
        ([4, 3, 1] + [0] * 17, "warning"),
    ],
)
def test_quality_status(sizes, status):
    assert gpubad.plan_repair(*islands(sizes)).status == status


def test_without_positions():
    s = faulty()
    result = run(s, positions=None)
    assert result.clustering is None and "positions" in result.skipped["clustering"]
    assert "skipped" in gpubad.plan_repair(result).notes[0]
    plan = gpubad.plan_repair(result)
    assert (plan.drop, plan.leave) == ([], s.bads) and "positions=" in plan.notes[1]
    with pytest.warns(gpubad.GpubadWarning, match="marked bad.*positions="):
        assert np.array_equal(gpubad.repair(s.data, result), s.data)
    with pytest.raises(ValueError, match="positions="):
        gpubad.interpolate(s.data, result)


def test_head_maps():
    figure = gpubad.visualize_channel_clustering(*islands([4, 1, 1, 0]))
    drawn = [
        [(len(c.get_offsets()), tuple(c.get_facecolor()[0])) for c in axes.collections]
        for axes in figure.axes
    ]
    assert drawn == [
        [(22, to_rgba("green")), (6, to_rgba("red"))],
        [(22, to_rgba("lime")), (2, to_rgba("darkorange")), (4, to_rgba("red"))],
    ]


def assert_matches(got, expected):
    assert_allclose(got, expected, rtol=0, atol=1e-5 * np.std(expected))


def test_interpolate_equals_mne(on):
    s, origin = sim(256, 100, 2), (0.002, -0.004, 0.01)
    raw = s.to_raw()
    raw.info["bads"] = ["E4", "E100", "E256"]
    expected = raw.interpolate_bads(origin=origin).get_data()
    s.data[3] = np.nan
    for shape in (lambda x: x, lambda x: x.reshape(256, 2, 100).transpose(1, 0, 2)):
        got = gpubad.interpolate(
            on(shape(s.data)), [3, 99, 255], positions=s.positions, origin=origin
        )
        assert on.be.holds(got)
        assert_matches(on.be.to_host(got), shape(expected))


def test_raw_and_epochs_are_copied_and_equal_mne():
    raw = real_raw("S001R01.edf")
    raw.info["bads"] = ["C3", "Oz"]
    for inst in (raw, mne.make_fixed_length_epochs(raw, 2)):
        got = gpubad.interpolate(inst)
        assert (inst.info["bads"], got.info["bads"]) == (["C3", "Oz"], [])
        assert_matches(got.get_data(), inst.copy().load_data().interpolate_bads().get_data())


def test_meg_uses_field_mapping():
    raw = mne.io.read_raw(recording("kit157.sqd"), preload=True).pick(range(60))
    got = gpubad.interpolate(raw, [5], origin=(0, 0, 0.04))
    raw.info["bads"] = [raw.ch_names[5]]
    with quietly():
        assert_matches(got.get_data(), raw.interpolate_bads(origin=(0, 0, 0.04)).get_data())


def test_known_bads_and_unannounced_nan_never_take_part():
    raw = sim().to_raw()
    expected = gpubad.interpolate(
        raw.copy().drop_channels(["E2"]), ["E1"], origin=(0, 0, 0)
    ).get_data("E1")
    raw._data[1] = np.nan
    with pytest.warns(gpubad.GpubadWarning, match="E2 hold NaN"):
        assert_matches(gpubad.interpolate(raw, ["E1"], origin=(0, 0, 0)).get_data("E1"), expected)
    raw._data[1], raw.info["bads"] = 1.0, ["E2"]
    got = gpubad.interpolate(raw, ["E1"], origin=(0, 0, 0))
    assert_matches(got.get_data("E1"), expected)
    assert got.info["bads"] == ["E2"]


def test_repair_drops_then_interpolates(on):
    s = sim(64)
    healthy, bads = s.data.copy(), [*nearest_to(s, 10, 7), 60]
    s.data[bads] = 0
    result = run(s, on(s.data))
    plan = gpubad.plan_repair(result)
    assert result.bads == sorted(bads) and len(plan.drop) >= 4 and 60 in plan.interpolate
    raw = s.to_raw().drop_channels([s.ch_names[row] for row in plan.drop])
    raw.info["bads"] = [s.ch_names[row] for row in plan.interpolate]
    expected = raw.interpolate_bads(origin=(0, 0, 0)).get_data()
    assert np.corrcoef(expected[plan.kept.index(60)], healthy[60])[0, 1] > 0.9
    for given in (result, plan):
        assert_matches(on.be.to_host(gpubad.repair(on(s.data), given, learn=False)), expected)
    repaired = gpubad.repair(s.to_raw(), origin=(0, 0, 0), learn=False)
    assert repaired.ch_names == raw.ch_names and repaired.info["bads"] == []
    assert_matches(repaired.get_data(), expected)


SETTINGS = """\
filtering: {l_freq: 1}
bad_channels:
  enabled: true
  auto_detect: no
  interpolate: true
  check_clustering: true
  clustering_action: drop_clustered
  clustering_thresholds:
    moderate: 10
    severe: 70
  clustering_k_neighbors: 010
  clustering_neighbor_threshold: 0.25
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_settings_file(tmp_path, encoding):
    (tmp_path / "a.yaml").write_text(SETTINGS, encoding, newline="\r\n")
    assert gpubad.load_settings(tmp_path / "a.yaml") == gpubad.RepairSettings(
        True, False, True, True, "drop_clustered", 10, 70, 10, 0.25
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("clustering_action", "cluster_action", "Did you mean 'clustering_action'"),
        ("severe", "sever", "Did you mean 'severe'"),
        ("bad_channels", "bad_chanels", "Did you mean 'bad_channels'"),
        ("drop_clustered", "drop", "Unknown clustering_action"),
        ("auto_detect: no", "auto_detect: maybe", "true or false"),
        ("auto_detect", "enabled", "twice"),
        ("  interpolate", "interpolate", "YAML|indented"),
        ("70", "5", "severe must be at least 10"),
        ("010", "[" * 5000, "YAML"),
        ("010", "0" * 200_000, "limit"),
    ],
    ids=range(10),
)
def test_wrong_settings(tmp_path, old, new, message):
    (tmp_path / "a.yaml").write_text(SETTINGS.replace(old, new))
    with pytest.raises(ValueError, match=message):
        gpubad.load_settings(tmp_path / "a.yaml")


@pytest.mark.parametrize(
    ("setting", "dropped", "interpolated"),
    [
        ({}, 4, 1),
        ({"enabled": False}, 0, 0),
        ({"interpolate": False}, 4, 0),
        ({"check_clustering": False}, 0, 5),
        ({"clustering_thresholds": {"moderate": 90, "severe": 95}}, 0, 5),
        ({"clustering_neighbor_threshold": 0.6}, 0, 5),
        ({"clustering_k_neighbors": 12}, 0, 5),
    ],
)
def test_each_setting_acts(setting, dropped, interpolated):
    plan = gpubad.plan_repair(*islands([4, 1, 0]), settings={"bad_channels": setting})
    assert (len(plan.drop), len(plan.interpolate), len(plan.leave)) == (
        dropped,
        interpolated,
        5 - dropped - interpolated,
    )


def test_auto_detect_off_repairs_only_what_is_marked():
    raw = faulty().to_raw()
    raw.info["bads"] = ["E4"]
    repaired = gpubad.repair(raw, settings=gpubad.RepairSettings(auto_detect=False))
    assert np.flatnonzero((repaired.get_data() != raw.get_data()).any(axis=1)).tolist() == [3]
