"""Runs a method's criteria over each channel type of a recording."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpubad._backend import Array, Backend, choose_backend, formula
from gpubad._common.checks import check_number
from gpubad._common.errors import without_scipys_filters
from gpubad._common.spans import merge_spans, remaining_spans
from gpubad._engine.budget import Budget
from gpubad._engine.context import GroupContext
from gpubad._engine.progress import Progress
from gpubad._engine.recording import Recording
from gpubad.criteria import CannotRun, Criterion, Finding, NotFinite, preset
from gpubad.criteria._auto import AutoCriterion, find_bad_segments


@dataclass
class Job:
    """Everything about a detection but its data."""

    criteria: Sequence[Criterion]
    budget: Budget
    seed: Any = 0
    exclude_bad_segments: bool | None = None
    progress: Progress = field(default_factory=Progress)

    @property
    def be(self) -> Backend:
        return self.budget.be

    def __post_init__(self) -> None:
        if not isinstance(self.seed, np.random.RandomState):
            check_number("seed", self.seed, 0, 2**32 - 1, integer=True)
        if self.exclude_bad_segments is None:
            self.exclude_bad_segments = any(isinstance(c, AutoCriterion) for c in self.criteria)


def place(
    recording: Recording,
    backend: str | None = None,
    device: Any = None,
    dtype: Any = None,
    max_memory: Any = None,
) -> Budget:
    """Where this recording is to be computed, and in what blocks."""
    be = choose_backend(recording.source.array, backend, device, dtype)
    be.tune_for(recording.source.shape)
    return Budget(be, max_memory)


def resolve_method(method: Any, sensitivity: float = 1.0) -> list[Criterion]:
    if isinstance(method, str):
        return preset(method, sensitivity)
    if sensitivity != 1:
        raise ValueError("With a list of criteria, use criteria.preset('auto', sensitivity).")
    criteria = list(method) if isinstance(method, list | tuple) else [method]
    for criterion in criteria:
        if isinstance(criterion, type) or not isinstance(criterion, Criterion):
            raise TypeError(
                f"{criterion!r} is not a criterion. Pass a method's name, or a list of instances "
                "such as [criteria.Flat(), criteria.Deviation()]."
            )
    names = [criterion.name for criterion in criteria]
    if not names or len(set(names)) < len(names) or "manual" in names:
        raise ValueError(
            f"A method needs at least one criterion, each with its own name other than 'manual'; "
            f"got {names}."
        )
    return criteria if "nan" in names else [NotFinite(), *criteria]


@contextmanager
def running(job: Job) -> Iterator[None]:
    try:
        with without_scipys_filters(), job.be.session():
            yield
    finally:
        job.progress.close()


def run_group(job: Job, recording: Recording, rows: np.ndarray) -> GroupContext:
    """Evaluate every criterion on one channel type. The findings stay on the device."""
    context = _open_context(job, recording, rows)
    try:
        for number, criterion in enumerate(job.criteria, start=1):
            job.progress.begin(f"{context.ch_type} {number}/{len(job.criteria)}: {criterion.name}")
            try:
                apply_criterion(context, criterion)
            except CannotRun as reason:
                context.skip(criterion.name, str(reason))
    finally:
        context.close()
    return context


def _open_context(job: Job, recording: Recording, rows: np.ndarray) -> GroupContext:
    total = recording.source.shape[2]
    removed, cuts = recording.annotated[:0], recording.pauses
    if job.exclude_bad_segments:
        removed = recording.annotated
    if job.exclude_bad_segments or recording.epoch_length is not None:
        cuts = recording.cuts()

    def open_without(removed: np.ndarray) -> GroupContext:
        kept = remaining_spans(total, removed, cuts)
        if len(kept) == 0:
            raise ValueError(
                "The whole recording is marked as bad segments, so nothing is left to judge. "
                "Remove the BAD annotations, or pass exclude_bad_segments=False."
            )
        context = GroupContext(recording, rows, kept, job.budget, job.seed, job.progress)
        context.removed = merge_spans(removed)
        return context

    context = open_without(removed)
    # The criteria of `auto` mask such windows on the device; others need them cut out first.
    if job.exclude_bad_segments and not all(isinstance(c, AutoCriterion) for c in job.criteria):
        _with_less_memory(context, lambda: context.shared(find_bad_segments))
        context.close()
        return open_without(context.bad_segments())
    return context


def apply_criterion(context: GroupContext, criterion: Criterion) -> Finding:
    """Evaluate one criterion, and record its finding for those that follow."""
    finding = _with_less_memory(context, lambda: criterion.evaluate(context))
    _check_finding(criterion, finding, context.shape[:2])
    bad, good = _among(context.backend, finding.bad, context.usable)
    if not finding.withdraws:
        finding = replace(finding, bad=bad)
    context.findings = {**context.findings, criterion.name: finding}
    context.took_part[criterion.name] = context.usable
    if isinstance(criterion, AutoCriterion):
        context.by_auto.add(criterion.name)
    if finding.excludes:
        context.usable = good
    checked: Finding = finding
    return checked


@formula
def _among(be: Backend, bad: Array, usable: Array) -> tuple[Array, Array]:
    return bad & usable, ~bad & usable


def _with_less_memory(context: GroupContext, work: Any) -> Any:
    """Do `work`, halving the block and trying again whenever memory runs out."""
    be = context.backend
    while True:
        try:
            return work()
        except Exception as error:
            if not be.is_out_of_memory(error):
                raise
            if not context.budget.shrink(math.prod(context.shape)):
                raise MemoryError(
                    f"{be} ran out of memory even with the smallest blocks. Free some memory, "
                    "or use another backend."
                ) from error
        context.forget_blocks()
        be.release_memory()


def _check_finding(criterion: Criterion, finding: Any, shape: tuple[int, ...]) -> None:
    if not isinstance(finding, Finding):
        raise TypeError(f"Criterion {criterion.name!r} must return a gpubad.criteria.Finding.")
    for part in ("bad", "score"):
        got = tuple(getattr(getattr(finding, part), "shape", ()))
        if got != shape:
            raise ValueError(
                f"Criterion {criterion.name!r} returned `{part}` of shape {got}; it must be "
                f"(items, channels) = {shape}."
            )


def bad_mask(context: GroupContext) -> Array:
    """(items, channels): the channels that are reported."""
    mask = context.backend.full(context.shape[:2], False)
    for finding in context.findings.values():
        mask = mask & ~finding.bad if finding.withdraws else mask | finding.bad
    return mask
