"""Fits the network's weights with torch, through the forward pass that the package itself runs."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import torch
from torch.nn import functional

from benchmarks.training.examples import Labels
from gpubad._backend import backend_of
from gpubad._backend.threads import core_count
from gpubad.criteria._auto.features import STRETCH, Features
from gpubad.criteria._auto.network import KINDS, ROUNDS, Opinion, forward
from gpubad.criteria._auto.weights import arranged

_WINDOW, _STATE, _MESSAGE, _HIDDEN, _DETAIL = 48, 48, 16, 64, 32
_RATE, _GENTLE_RATE, _WARM_UP, _DECAY = 5e-3, 4e-4, 100, 0.03
# Each step has this many batches, whatever the number of cores.
_BATCHES = 6


def _load(path: Path) -> tuple[Features, Labels]:
    with np.load(path) as stored:
        arrays = [torch.from_numpy(own) for own in stored.values()]
    arrays = [own.float() if own.is_floating_point() else own for own in arrays]
    return Features(*arrays[:4]), Labels(*arrays[4:])


def _initial(features: Features) -> dict[str, torch.Tensor]:
    shapes = {
        "window": (features.windows.shape[-1], _WINDOW),
        "channel": (features.channels.shape[-1], _WINDOW),
        "channel bias": (_WINDOW,),
        "stretch": (2 * _WINDOW, _STATE),
        "context": (_STATE, _DETAIL),
        "detail": (_WINDOW, _DETAIL),
        "detail bias": (_DETAIL,),
        "output": (_DETAIL, 2),
        "output bias": (2,),
        "sign": (_STATE, _DETAIL),
        "sign bias": (_DETAIL,),
        "kind": (_DETAIL, len(KINDS)),
    }
    for turn in range(ROUNDS):
        shapes |= {
            f"own {turn}": (_STATE, _MESSAGE),
            f"neighbor {turn}": (_STATE, _MESSAGE),
            f"edge {turn}": (features.edges.shape[-1], _MESSAGE),
            f"edge bias {turn}": (_MESSAGE,),
            f"nearby {turn}": (2 * _STATE + 3 * _MESSAGE, _HIDDEN),
            f"time {turn}": (2 * _STATE, _HIDDEN),
            f"head {turn}": (_STATE, _HIDDEN),
            f"bias {turn}": (_HIDDEN,),
            f"update {turn}": (_HIDDEN, _STATE),
        }
    each = {name: torch.randn(own) * 0.5 / own[0] ** 0.5 for name, own in shapes.items()}
    return {name: (own * (own.ndim > 1)).requires_grad_() for name, own in each.items()}


def _scales(batches: list[Path]) -> list[tuple[torch.Tensor, torch.Tensor]]:
    """The SD and the mean of each feature of the windows, the channels and the edges."""
    each = zip(*(_load(path)[0][:3] for path in batches[:200]), strict=True)
    rows = (torch.cat([x.flatten(0, -2) for x in own]) for own in each)
    return [(own.std(dim=0) + 0.2, own.mean(dim=0)) for own in rows]


def _for_plain_features(
    weights: dict[str, torch.Tensor], scales: list[tuple[torch.Tensor, torch.Tensor]]
) -> dict[str, torch.Tensor]:
    """Weights are learned for standardised features, and take that step into themselves."""
    readers = [("window", "channel bias", scales[0]), ("channel", "channel bias", scales[1])]
    readers += [(f"edge {turn}", f"edge bias {turn}", scales[2]) for turn in range(ROUNDS)]
    plain = dict(weights)
    for layer, bias, (sd, mean) in readers:
        plain[layer] = weights[layer] / sd[:, None]
        plain[bias] = plain[bias] - mean @ plain[layer]
    return plain


def _losses(opinion: Opinion, labels: Labels) -> torch.Tensor:
    """Of the windows, of the channels' worst windows, of the sizes, and of the kinds."""
    faulty, healthy = (labels.faulty == 1).float(), (labels.faulty == 0).float()
    odds, count = opinion.odds, opinion.odds.shape[-1]
    # A channel with a few pops is as much a case as one that hums all the time, and a failed
    # connector is little more than one.
    windows = faulty.sum(dim=-1, keepdim=True).clamp(min=1)
    victims = faulty.amax(dim=-1, keepdim=True).mean(dim=1, keepdim=True)
    weights = faulty * (count / windows).sqrt() / (victims / 0.15).clamp(min=1).sqrt()
    plain = (functional.softplus(-odds) * weights + functional.softplus(odds) * healthy).mean()
    # A few windows can get a healthy channel blamed.
    worst = (odds - 50 * (1 - healthy)).topk(-(-count // 16), dim=-1).values
    errors = functional.smooth_l1_loss(opinion.size, labels.size, reduction="none", beta=0.1)
    # The size matters most near the limit, and is learned a little under it too.
    size = (errors * (labels.size != 0) / (0.4 + labels.size.abs())).mean()
    padded = functional.pad(weights, (0, -count % STRETCH))
    by_stretch = padded.unflatten(-1, (-1, STRETCH)).mean(-1)
    right = labels.kind[:, :, None, None].expand(*by_stretch.shape, 1)
    kind = -(opinion.kinds.log_softmax(dim=-1).gather(-1, right)[..., 0] * by_stretch).mean()
    return torch.stack([plain, 0.5 * functional.softplus(worst).mean(), 0.3 * size, 0.25 * kind])


def _optimizers(tensors: list[torch.Tensor]) -> list[torch.optim.Optimizer]:
    """Muon learns faster than Adam here, but takes only matrices."""
    matrices, biases = ([own for own in tensors if own.ndim == axes] for axes in (2, 1))
    return [
        torch.optim.Muon(matrices, weight_decay=_DECAY, adjust_lr_fn="match_rms_adamw"),
        torch.optim.Adam(biases, betas=(0.9, 0.98), fused=True),
    ]


def fit(
    batches: list[Path], steps: int, seed: int, start: dict[str, np.ndarray] | None = None
) -> dict[str, np.ndarray]:
    """From random weights, or more gently from those of an earlier fit."""
    torch.manual_seed(seed)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    weights, rng = _initial(_load(batches[0])[0]), np.random.default_rng(seed)
    scales, highest = _scales(batches), _RATE if start is None else _GENTLE_RATE
    if start is not None:
        inverse = [(1 / sd, -mean / sd) for sd, mean in scales]
        given = _for_plain_features({name: torch.tensor(start[name]) for name in weights}, inverse)
        weights = {name: own.requires_grad_() for name, own in given.items()}
    tensors, be = list(weights.values()), backend_of(torch.zeros(1))
    optimizers = _optimizers(tensors)
    epochs = -(-steps * _BATCHES // len(batches))
    order = np.concatenate([rng.permutation(len(batches)) for _ in range(epochs)])

    def gradients(number: int) -> tuple[torch.Tensor, tuple[torch.Tensor, ...]]:
        features, labels = _load(batches[number])
        current = arranged(be.xp, _for_plain_features(weights, scales))
        losses = _losses(forward(be, current, features), labels)
        # Small batches say less.
        share = min(1.0, labels.faulty.numel() / 4000) ** 0.5
        return losses.detach(), torch.autograd.grad(losses.sum() * share, tensors)

    lately = []
    with ThreadPoolExecutor(min(_BATCHES, core_count())) as pool:
        for step, numbers in enumerate(order[: steps * _BATCHES].reshape(steps, -1), start=1):
            losses, each = zip(*pool.map(gradients, numbers), strict=True)
            for tensor, *own in zip(tensors, *each, strict=True):
                tensor.grad = sum(own[1:], own[0])
            torch.nn.utils.clip_grad_norm_(tensors, 0.5, foreach=True)
            rate = highest * min(step / _WARM_UP, 1 - (step - 1) / steps)
            for optimizer in optimizers:
                optimizer.param_groups[0]["lr"] = rate
                optimizer.step()
            lately += losses
            if step % 1000 == 0:
                print(step, torch.stack(lately).mean(dim=0).numpy().round(4), flush=True)
                lately.clear()
    plain = _for_plain_features(weights, scales)
    return {name: own.detach().numpy() for name, own in plain.items()}
