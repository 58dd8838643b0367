"""Invariants over randomly drawn recordings; the draws are seeded."""

import json

import array_api_strict as strict
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import METHODS, run

import gpubad
from gpubad import criteria
from gpubad._simulate.faults import KINDS

recordings = st.builds(
    gpubad.simulate,
    st.integers(8, 40),
    st.sampled_from([90.0, 128.0, 256.5]),
    st.integers(2, 12),
    faults=st.lists(st.sampled_from(KINDS), max_size=3),
    severity=st.floats(0, 1),
    seed=st.integers(0, 999),
)
ORDER_FREE = {
    "auto": "auto",
    "prep": criteria.preset("prep")[:-1],
    "others": [
        criteria.LowVariance(),
        criteria.VarianceOutlier(),
        criteria.Extreme(),
        criteria.Muscle(),
        criteria.PSD(fmax=40),
    ],
}


@pytest.mark.parametrize("method", ORDER_FREE.values(), ids=ORDER_FREE)
@given(s=recordings, draws=st.data())
def test_permuting_channels_permutes_the_result(method, s, draws):
    order = draws.draw(st.permutations(range(len(s.data))))
    shuffled = run(s, s.data[order], positions=s.positions[order], method=method).by_criterion
    assert {k: sorted(order[row] for row in rows) for k, rows in shuffled.items()} == run(
        s, method=method
    ).by_criterion


@pytest.mark.parametrize("method", ["auto", "prep"])
@given(s=recordings, power=st.floats(-3, 9))
def test_rescaling_changes_nothing(method, s, power):
    assert (
        run(s, s.data * 10**power, method=method).by_criterion == run(s, method=method).by_criterion
    )


@pytest.mark.parametrize("method", METHODS)
@given(s=recordings, memory=st.integers(1, 3_000_000))
def test_backend_and_block_size_change_nothing(method, s, memory):
    elsewhere = strict.asarray(s.data, device=strict.Device("device1"))
    assert (
        run(s, elsewhere, method=method, max_memory=memory).by_criterion
        == run(s, method=method).by_criterion
    )


@pytest.mark.filterwarnings("ignore:.*implausible")
@pytest.mark.parametrize("method", METHODS)
@given(
    s=recordings,
    holes=st.lists(
        st.tuples(
            st.integers(0, 7),
            st.integers(0, 170),
            st.integers(1, 3000),
            st.sampled_from([np.nan, np.inf, 0.0, 1e30, -1e300]),
        ),
        max_size=6,
    ),
)
def test_input_is_unchanged_and_no_score_is_nan(method, s, holes):
    for row, start, length, value in holes:
        s.data[row, start : start + length] = value
    before = s.data.copy()
    result = run(s, method=method)
    assert np.array_equal(s.data, before, equal_nan=True)
    for values in (result.badness, *result.scores.values(), *result.window_scores.values()):
        assert np.isfinite(values).all()
    stored = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert gpubad.Result.from_dict(stored).to_dict() == stored
