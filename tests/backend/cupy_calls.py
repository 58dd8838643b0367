"""Makes every public call on CuPy arrays under `dry_cupy`, and prints what happened as JSON."""

from benchmarks import dry_cupy  # isort: skip

import json
import sys
import tempfile
import traceback
import warnings
from functools import partial

import cupy
import numpy as np

import gpubad
from gpubad._backend import select

METRICS = ("var", "kurtosis", "mad", "maxzvalue", "neighbexpvar", "neighbcorr", "neighbstdratio")
SIM = gpubad.simulate(32, 100, 12, faults={3: "loud", 5: "inverted"})
PLACED = {"positions": SIM.positions}
RESULT = gpubad.detect(SIM.data, 100, **PLACED)
INFO = {"ch_names": SIM.ch_names, "sfreq": 100, **PLACED}


def calls(device, folder):
    with cupy.cuda.Device(device):
        x = cupy.asarray(SIM.data.astype("f4"))
        batch, small, mask = cupy.stack([x, x]), x.astype("i2"), cupy.zeros(32, bool)
        places = cupy.asarray(SIM.positions)
    here, other = f"cuda:{device}", f"cuda:{1 - device}"
    detect, trials = partial(gpubad.detect, sfreq=100, **PLACED), {"sfreq": 100, "trial_seconds": 2}
    for method in ("auto", "prep", "relax", "tiered", "basic"):
        yield method, partial(detect, x, method=method)
        yield f"{method} batch", partial(gpubad.detect_batch, batch, 100, method=method, **PLACED)
        yield (
            f"{method} host",
            partial(detect, SIM.data, method=method, device=here, max_memory="1MB"),
        )
    yield "float64", lambda: detect(x, dtype="float64")
    yield "integers", lambda: detect(small, method="prep")
    yield "epochs", lambda: gpubad.detect(batch, 100, bads=[5])
    yield "options on the device", lambda: gpubad.detect(x, 100, positions=places, bads=mask)
    yield "to numpy", lambda: detect(x, backend="numpy")
    yield "to the other device", lambda: detect(x, device=other)
    yield "psd", lambda: detect(x, method=[gpubad.criteria.PSD()])
    yield "flat", lambda: gpubad.detect_flat(x)
    yield "variance", lambda: gpubad.detect_high_variance(x)
    yield "correlation", lambda: gpubad.detect_low_correlation(x)
    yield "interpolate", lambda: gpubad.interpolate(x, [3], **PLACED)
    yield "repair", lambda: gpubad.repair(x, RESULT)
    yield "local repair", lambda: gpubad.repair(x, RESULT, local=True, restore=True)
    yield "report", lambda: RESULT.save_report(f"{folder}/report.html", x)
    yield "reference", lambda: gpubad.robust_reference(x, 100, **PLACED).data
    yield "host reference", lambda: gpubad.robust_reference(SIM.data, 100, device=here, **PLACED)
    for metric in METRICS:
        yield metric, partial(gpubad.trial_metric, x, metric, **trials, **PLACED)
    yield "ragged trials", lambda: gpubad.trial_metric([x[:, :100], x[:, :150]], "var")
    yield "segments", lambda: gpubad.find_bad_segments(x, threshold=1, **trials)
    yield "in trials", lambda: gpubad.find_bad_channels_in_trials(x, threshold=1, **trials)
    yield "monitor", lambda: gpubad.Monitor(INFO).update(x[:, :400])
    large = np.tile(SIM.data, 8)  # which travels on a stream of its own
    for own in (here, other, here):
        yield f"large upload to {own}", partial(detect, large, device=own)
    yield "stream", lambda: gpubad.BadChannelDetector(INFO).update(x[:, :100])
    yield "host stream", lambda: gpubad.BadChannelDetector(INFO, device=here).update(SIM.data)
    yield "other stream", lambda: gpubad.BadChannelDetector(INFO, device=other).update(x[:, :100])


def main():
    failures = {}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for name, call in calls(int(sys.argv[1]), folder):
            try:
                call()
            except Exception:
                failures[name] = traceback.format_exc(-6)
        before = dry_cupy.counts.copy()
        gpubad.detect(SIM.data, 100, device=f"cuda:{sys.argv[1]}", **PLACED)
        again = dry_cupy.counts - before
        working = gpubad.detect(SIM.data, 100, backend="auto").parameters["backend"]
        select._working.clear()
        cupy.fft._fft._exec_fft = None  # as without the CUDA toolkit
        broken = gpubad.detect(SIM.data, 100, backend="auto").parameters["backend"]
    outcome = {"failures": failures, "again": again, "auto": [working, broken]}
    outcome |= {"warnings": [str(warning.message) for warning in caught]}
    print(json.dumps(outcome | {"total": dry_cupy.counts}), flush=True)


main()
