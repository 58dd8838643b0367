"""`--together` joins the files that show themselves to be one visit."""

import pytest
from support import sim

from gpubad._cli import main
from gpubad._cohort.visits import visits

MINUTE, DAY = 60, 86400


def save(folder, name, start=None, person=None, channels=16):
    raw = sim(channels, 100, 6).to_raw().set_meas_date(None if start is None else 1.6e9 + start)
    raw.info["subject_info"] = person and {"his_id": person}
    (folder / name).parent.mkdir(exist_ok=True)
    raw.save(path := folder / f"{name}_raw.fif")
    return path


@pytest.mark.parametrize(
    ("first", "second", "joined"),
    [
        (["sub-1_ses-1_task-a"], ["sub-1_ses-1_task-b"], True),
        (["sub-1_task-a"], ["sub-1_task-b"], True),
        (["S001R01", 0], ["S001R02", 0], True),
        (["ann_run1"], ["ann_run2"], True),
        (["rest", 0, "Ann"], ["task", 90 * MINUTE, "ann"], True),
        (["P01_rest", 0], ["P01_task", 90 * MINUTE], True),
        (["rest", 0], ["task", 3 * MINUTE], True),
        (["sub-1_ses-1_task-a"], ["sub-1_ses-2_task-a"], False),
        (["sub-1_task-a", 0], ["sub-1_task-b", 30 * DAY], False),
        (["sub-1_run-1"], ["sub-2_run-2"], False),
        (["S001R01", 0], ["S002R01", 0], False),
        (["P01", 0], ["P02", 3 * MINUTE], False),
        (["ann"], ["bob"], False),
        (["ann", 0], ["bob", 0], False),
        (["ann", 0], ["bob", 60 * MINUTE], False),
        (["ann", 0, "X"], ["bob", 60 * MINUTE, "X"], False),
        (["ann", 0, "Anonymous"], ["bob", 60 * MINUTE, "Anonymous"], False),
        (["run1", 0, "ann"], ["run2", 3 * MINUTE, "bob"], False),
        (["pre", 0, "ann"], ["post", 2 * DAY, "ann"], False),
        (["pre", None, "ann"], ["post", None, "ann"], False),
        (["a/run1"], ["b/run2"], False),
        (["run1"], ["run2", None, None, 64], False),
    ],
)
def test_pairs(tmp_path, first, second, joined):
    paths = [save(tmp_path, *first), save(tmp_path, *second)]
    assert len(visits(paths, {})) == 2 - joined


def test_the_groups_are_printed_at_every_run(tmp_path, capsys, batch_in_this_process):
    for name in ("ann_run1", "ann_run2", "bob_run1", "bob_run2", "cyd"):
        save(tmp_path / "in", name)
    for _ in range(2):
        line = [
            "batch",
            str(tmp_path / "in"),
            "-o",
            str(tmp_path / "out"),
            "--repair",
            "--together",
        ]
        assert main(line) == 0
        assert [own.split(": ")[1] for own in capsys.readouterr().out.splitlines()[:3]] == [
            "ann_run1_raw.fif, ann_run2_raw.fif",
            "bob_run1_raw.fif, bob_run2_raw.fif",
            "cyd_raw.fif",
        ]
