"""gpubad inside PyTorch."""

import os

import numpy as np
import pytest
import threadpoolctl
from numpy.testing import assert_allclose
from support import batch_items, faulty, run, sim
from witness import Witness

import gpubad
from gpubad import criteria


def test_module_interpolates_masks_and_passes_gradients(torch):
    s, x = batch_items()
    x = torch.tensor(x[:3], dtype=torch.float32, requires_grad=True)
    module = gpubad.torch.BadChannelRepair(s.sfreq, positions=s.positions).to("cpu")
    mask, repaired = module.detect(x), module(x)
    for item, bad, got in zip(x.detach().numpy(), mask.numpy(), repaired.detach(), strict=True):
        raw = gpubad.Simulation(item.astype(float), s.sfreq, s.positions, s.ch_names, {}).to_raw()
        raw.info["bads"] = np.array(s.ch_names)[bad].tolist()
        assert_allclose(
            got, raw.interpolate_bads(origin=(0, 0, 0)).get_data() if bad.any() else item, atol=1e-9
        )
    repaired[mask].sum().backward()
    assert x.grad[mask].abs().max() == 0 and torch.isfinite(x.grad).all()
    assert_allclose(x.grad.sum(dim=1)[:, 0], mask.sum(dim=1), atol=1e-4)
    masked = gpubad.torch.BadChannelRepair(s.sfreq, mode="mask", positions=s.positions)(x)
    assert masked[mask].abs().max() == 0 and torch.equal(masked[~mask], x[~mask])
    small = torch.randn(1, 32, 2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda values: module(values, mask[:1]), small)


@pytest.mark.parametrize("kernels", "01")
def test_module_under_autocast_and_in_half_precision(torch, monkeypatch, kernels):
    monkeypatch.setenv("GPUBAD_KERNELS", kernels)
    s = faulty()
    x, module = (
        torch.tensor(s.data[None] * 1e6, dtype=torch.float32),
        gpubad.torch.BadChannelRepair(s.sfreq, positions=s.positions),
    )
    with torch.autocast("cpu", torch.bfloat16):
        cast = module(x)
    assert torch.equal(cast, module(x))
    assert module.bfloat16()(x.bfloat16()).dtype == torch.bfloat16
    assert module.detect(x.bfloat16())[0].nonzero().ravel().tolist() == s.bads


def test_module_follows_its_device(torch):
    module = gpubad.torch.BadChannelRepair(200, mode="mask").to("meta")
    assert module(torch.empty(2, 16, 800, device="meta")).device.type == "meta"


@pytest.mark.filterwarnings(
    "ignore:This DataLoader will create", "ignore:.*fork.*:DeprecationWarning"
)
@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_dataloader_detects_once_for_each_recording(torch, tmp_path, start):
    sims = [sim(faults={row: "flat"}, seconds=12) for row in (1, 2, 3)]
    run(sims[0], method="prep")  # the parent has used its threads and kernels before the fork
    method = [*criteria.preset("auto"), Witness(str(tmp_path / "log"))]
    dataset = gpubad.torch.BadChannelDataset(
        [(s.data, label) for label, s in enumerate(sims)],
        200,
        window_seconds=3,
        positions=sims[0].positions,
        method=method,
    )
    loader = torch.utils.data.DataLoader(
        dataset,
        2,
        num_workers=2,
        collate_fn=gpubad.torch.collate,
        multiprocessing_context=start,
        timeout=200,
    )
    for _ in range(2 if start == "fork" else 1):
        with threadpoolctl.threadpool_limits(2):
            data, mask, labels = (torch.cat(parts) for parts in zip(*loader, strict=True))
    assert labels.tolist() == [0] * 4 + [1] * 4 + [2] * 4
    assert mask.nonzero()[:, 1].tolist() == (labels + 1).tolist()
    assert_allclose(data[5], sims[1].data[:, 600:1200], rtol=1e-6)
    log = [line.split() for line in (tmp_path / "log").read_text().splitlines()]
    assert len(log) == 3 and all(pid != str(os.getpid()) and alone == "True" for pid, alone in log)


def test_lasting_cache_follows_the_data_and_the_options(torch, tmp_path):
    s, log = sim(), tmp_path / "log"

    def bads(**options):
        method = [criteria.Flat(**options), Witness(str(log))]
        mask = gpubad.torch.BadChannelDataset(
            [s.data], 200, cache_dir=tmp_path / "cache", method=method
        )[0][1]
        return int(mask.sum()), len(log.read_text().splitlines())

    assert [bads(), bads()] == [(0, 1), (0, 1)]
    s.data[4] = 0
    assert [bads(), bads(threshold=1.0)] == [(1, 2), (32, 3)]


def test_collate_pads_channels_and_refuses_unequal_lengths(torch):
    def item(channels, samples):
        return torch.ones(channels, samples), torch.zeros(channels, dtype=torch.bool)

    data, mask = gpubad.torch.collate([item(2, 5), item(3, 5)])
    assert mask.tolist() == [[False, False, True], [False] * 3] and data[0, 2].sum() == 0
    with pytest.raises(ValueError, match="window_seconds"):
        gpubad.torch.collate([item(2, 5), item(2, 6)])


def test_module_solves_each_item_for_its_own_mask_without_waiting(torch):
    from benchmarks.device_counts import counting

    s = sim()
    x = torch.tensor(np.stack([s.data[:, :50]] * 4))
    masks = torch.zeros(4, 32, dtype=torch.bool)
    masks[1, [3, 4, 20]], masks[2, 7], masks[3] = True, True, True
    x[1, 4] = torch.nan
    module = gpubad.torch.BadChannelRepair(s.sfreq, positions=s.positions)
    got = module(x, masks)
    raw = gpubad.Simulation(s.data[:, :50], s.sfreq, s.positions, s.ch_names, {}).to_raw()
    for item in (1, 2):
        raw.info["bads"] = np.array(s.ch_names)[masks[item]].tolist()
        assert_allclose(
            got[item], raw.copy().interpolate_bads(origin=(0, 0, 0)).get_data(), atol=1e-11
        )
    assert torch.equal(got[0], x[0]) and not got[3].any()
    x, masks = x.to("meta"), masks.to("meta")
    with counting() as counts:
        module(x, masks)
    assert counts["reads"] == counts["blocking uploads"] == 0 < counts["operations"]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_compile_does_not_trace_the_detector(torch):
    s, graphs = faulty(), []
    x = torch.tensor(s.data[None], dtype=torch.float32)
    model = torch.nn.Sequential(
        gpubad.torch.BadChannelRepair(s.sfreq, positions=s.positions), torch.nn.Tanh()
    )
    compiled = torch.compile(model, backend=lambda graph, _: graphs.append(graph) or graph)
    assert torch.equal(compiled(x), model(x)) and len(graphs) <= 3


@pytest.mark.parametrize("mapped", [False, True])
def test_shuffled_windows_open_each_file_once_and_get_their_own_masks(
    torch, tmp_path, monkeypatch, mapped
):
    from gpubad.torch import _dataset

    s = gpubad.simulate(32, 200, 40, faults={3: "flat"})
    s.data[9, 24 * 200 :] = 0
    files = [tmp_path / f"{name}_raw.fif" for name in "ab"]
    for file in files:
        s.to_raw().save(file)
    opened, load = [], _dataset.load_recording
    monkeypatch.setattr(_dataset, "load_recording", lambda *args: opened.append(1) or load(*args))
    monkeypatch.setattr(_dataset, "_MOST_MAPPED", 1)
    dataset = gpubad.torch.BadChannelDataset(
        files, window_seconds=4, per_window=True, cache_samples=mapped, cache_dir=tmp_path / "cache"
    )
    for item in np.random.default_rng(0).permutation(20):
        data, mask = dataset[item]
        start = item % 10 * 800
        assert_allclose(data, s.data[:, start : start + 800], rtol=1e-6)
        assert mask.nonzero().ravel().tolist() == ([3, 9] if item % 10 >= 6 else [3])
    assert len(opened) == 2 and len(list(tmp_path.glob("cache/*.npy"))) == 2 * mapped
    assert sum(one.mapped is not None for one in dataset._opened.values()) == mapped
