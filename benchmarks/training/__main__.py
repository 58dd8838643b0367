"""Trains `auto`, and writes its weights into the package.

python -m benchmarks.training [--seed 0] [--batches N] [--steps N] [--scratch FOLDER]

The scratch folder takes some 18 GB of examples. Those that it holds already are used again.
"""

import argparse
import hashlib
import json
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import recordings
from benchmarks.training import examples, people
from gpubad.criteria._auto import features, weights

# How often each number of channels and of seconds is drawn.
_CHANNELS = {2: 0.3, 3: 0.3, 4: 4, 6: 1.5, 8: 3, 11: 2, 14: 12, 18: 4, 19: 12, 26: 3, 32: 10, 44: 3}
_CHANNELS |= {60: 12, 64: 6, 100: 4, 128: 2.5, 256: 1.2, 400: 0.3}
_SECONDS = {0.5: 0.5, 1: 1.5, 2: 1, 3: 5, 4: 2, 6: 2, 10: 3, 16: 12, 22: 8, 32: 10, 44: 8, 60: 14}
# The seconds of single channels in a batch, and its most examples.
_BATCH, _MOST_EXAMPLES = 6000, 14
# A second stage adds rarer situations. It has one in so many of the batches and steps.
_RARE = 12


def _drawn(rng: np.random.Generator, shares: dict) -> float:
    weights = np.array(list(shares.values()))
    return list(shares)[rng.choice(len(shares), p=weights / weights.sum())]


def _write_batch(folder: Path, seed: int, first_rare: int, number: int) -> Path:
    path, rng = folder / f"{seed}-{number}.npz", np.random.default_rng([seed, number])
    if path.exists():
        return path
    count, seconds = int(_drawn(rng, _CHANNELS)), _drawn(rng, _SECONDS)
    size = int(np.clip(_BATCH // (count * seconds), 1, _MOST_EXAMPLES))
    made = [examples.example(rng, count, seconds, rare=number >= first_rare) for _ in range(size)]
    stacked = [np.stack(own) for own in zip(*((*a, *b) for a, b in made), strict=True)]
    assert all(np.isfinite(own).all() for own in stacked), f"batch {number}"
    draft = path.with_suffix(".draft.npz")
    np.savez(draft, *(own.astype(np.float16) if own.dtype.kind == "f" else own for own in stacked))
    return draft.rename(path)


def _provenance(args: argparse.Namespace) -> str:
    # EEGLAB keeps the samples in a second file.
    files = {name: recordings.RECORDINGS / name.replace(".set", ".fdt") for name in people.FILES}
    hashes = {name: hashlib.sha256(path.read_bytes()).hexdigest() for name, path in files.items()}
    run = {name: getattr(args, name) for name in ("seed", "batches", "steps")}
    return json.dumps(
        {"features": features.VERSION, **run, "data": hashes, "credits": people.CREDITS}
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--batches", type=int, default=16_000)
    parser.add_argument("--steps", type=int, default=25_000)
    parser.add_argument("--scratch", type=Path)
    parser.add_argument("--out", type=Path, default=weights.WEIGHTS_FILE)
    args = parser.parse_args()
    # The portable path rounds alike in every run, whatever has been compiled by then.
    os.environ |= {"GPUBAD_KERNELS": "0", "GPUBAD_THREADS": "1"}
    people.load_all()
    with tempfile.TemporaryDirectory() as temporary, threadpool_limits(1):
        write = partial(_write_batch, args.scratch or Path(temporary), args.seed, args.batches)
        with ProcessPoolExecutor() as pool:
            batches = list(
                pool.map(write, range(args.batches + args.batches // _RARE), chunksize=20)
            )
        from benchmarks.training.fitting import fit  # torch must not be loaded before a fork

        usual, rare = batches[: args.batches], batches[args.batches :]
        first = fit(usual, args.steps, args.seed)
        second = fit(usual[: 2 * len(rare)] + 2 * rare, args.steps // _RARE, args.seed, first)
    # Halfway between them it knows the rarer faults, and has forgotten little of healthy data.
    halfway = {name: (own + second[name]) / 2 for name, own in first.items()}
    np.savez(args.out, provenance=_provenance(args), **halfway)


if __name__ == "__main__":
    main()
