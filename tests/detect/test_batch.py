"""`detect_batch`."""

import numpy as np
import pytest
from support import METHODS, batch_items, run, sim

import gpubad
from gpubad._engine import context


@pytest.mark.parametrize("method", METHODS)
def test_batch_equals_detect_on_each_item(on, method):
    s, x = batch_items()
    options = {"method": method, "bads": [30], "reference": 0}
    mask = gpubad.detect_batch(on(x), s.sfreq, positions=s.positions, **options)
    assert on.be.holds(mask) and mask.dtype == on.be.xp.bool
    assert [np.flatnonzero(row).tolist() for row in on.be.to_host(mask)] == [
        run(s, item, **options).bads for item in x
    ]


def test_items_are_processed_together(monkeypatch):
    shapes, original = [], context.GroupContext.close
    monkeypatch.setattr(
        context.GroupContext, "close", lambda self: shapes.append(self.shape) or original(self)
    )
    gpubad.detect_batch(sim().data[:, :4000].reshape(32, 20, 200).transpose(1, 0, 2), 200)
    assert shapes == [(20, 32, 200)]


def test_batch_needs_three_axes():
    with pytest.raises(ValueError, match="batch, channels, samples"):
        gpubad.detect_batch(np.zeros((4, 100)), 100)
