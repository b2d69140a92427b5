"""Sobol indices of an emulated simulator (Saltelli et al., 2010), for many posterior draws of it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from ..data.trajectories import nonzero
from ..gp.model import PPGP
from ..gp.prediction import Part
from ..inference.kalman import covariance_root
from ..support.checks import as_tensor, count, probability
from ..support.errors import InputError, warn
from ..support.module import evaluating
from ..support.progress import progress
from ..support.random import RandomSource, derived_seed

#: The sample is split into so many independent scrambles, whose scatter gives its own error.
SCRAMBLES = 8
#: The emulator's error is drawn jointly at so many points, and kriged between them.
ANCHORS = 400
#: The outputs are summed into at most so many principal components, which leave out the second share of their variance.
MOST_COMPONENTS = 16
LOST_VARIANCE = 1e-4
#: Bounds are warned of if they pass the runs by this share of those runs' range.
EXTRAPOLATION = 0.5


def _box(gp: PPGP, bounds: Any) -> Tensor:
    """Validate the bounds, and return them as (2, input)."""
    names = list(gp.input_names or range(gp.x.shape[1]))
    if isinstance(bounds, Mapping) and set(bounds) != set(names):
        raise InputError(f"bounds must have an entry for each of the inputs {names}; got {list(bounds)}.")
    box = as_tensor("bounds", [bounds[name] for name in names] if isinstance(bounds, Mapping) else bounds).detach()
    if box.shape != (len(names), 2) or not box.isfinite().all() or (box[:, 0] > box[:, 1]).any():
        raise InputError(f"bounds must be a finite (lower, upper) pair for each of the {len(names)} inputs.")
    box = box.mT.to(gp.x.device)
    lowest, highest = gp.x.aminmax(dim=0)
    is_far = torch.maximum(lowest - box[0], box[1] - highest) > EXTRAPOLATION * (highest - lowest)
    if is_far.any():
        warn(
            f"The bounds of input {names[int(is_far.byte().argmax())]!r} go far beyond the runs, so the indices rest "
            "on extrapolation. Narrow them, or add runs there."
        )
    return box


def _picked(gp: PPGP, outputs: Any) -> Tensor:
    names = list(gp.output_names or ())
    wanted = range(gp.y.shape[1]) if outputs is None else [outputs] if isinstance(outputs, str | int) else list(outputs)
    numbers = [names.index(name) if name in names else name for name in wanted]
    for number in numbers if outputs is not None else ():
        if isinstance(number, str) or not -gp.y.shape[1] <= number < gp.y.shape[1]:
            raise InputError(f"There is no output {number!r}. Give names, or numbers below {gp.y.shape[1]}.")
    if not numbers:
        raise InputError("outputs is empty. Pick at least one, or None for all.")
    return torch.tensor(numbers, device=gp.x.device).remainder(gp.y.shape[1]).unique()


def _uniform(box: Tensor, points: int, copies: int, seed: int) -> Tensor:
    """(point, copy, input) a scrambled Sobol sequence."""
    engine = torch.quasirandom.SobolEngine(copies * box.shape[1], scramble=True, seed=seed % 2**31)
    return torch.lerp(
        box[0], box[1], engine.draw(points, dtype=torch.float64).to(box.device).unflatten(1, (copies, -1))
    )


class _Draws(NamedTuple):
    """Posterior draws of some sums of the outputs.

    Attributes:
        sums: (output, sum) their weights.
        part: the group of outputs whose errors stand in for all, in how they vary with the inputs.
        anchors, whitener: (anchor, input), and the inverse root of that group's posterior correlation there.
        root: (sum, sum) of the covariance of the sums' errors, where that correlation is 1.
        white: (anchor, draw, sum).
    """

    gp: PPGP
    sums: Tensor
    part: Part
    anchors: Tensor
    whitener: Tensor
    root: Tensor
    white: Tensor

    @classmethod
    def of(cls, gp: PPGP, picked: Tensor, anchors: Tensor, draws: int, rng: RandomSource) -> "_Draws":
        means, sds = (part[:, picked] for part in gp.gaussian_moments(anchors, noise=0.0))
        centred = means - means.mean(0)
        values, vectors = (part.flip(-1) for part in torch.linalg.eigh(centred @ centred.mT))
        if not values[0] > 0:
            raise InputError("These outputs do not vary within the bounds, so no input matters. Pick others.")
        size = min(MOST_COMPONENTS, int((values.cumsum(0) < (1 - LOST_VARIANCE) * values.sum()).sum()) + 1)
        directions = centred.mT @ vectors[:, :size] / values[:size].sqrt()
        sums = means.new_zeros(gp.y.shape[1], size).index_copy(0, picked, directions)

        errors = sums.new_zeros(len(sums)).index_copy(0, picked, sds.square().mean(0))
        part = max(gp.parts(), key=lambda part: float(errors[part.outputs].sum()))
        correlation = gp.cross_correlation(part, anchors, anchors)
        values, vectors = torch.linalg.eigh(correlation)
        is_kept = values > max(1e-8 * float(values[-1]), -10 * float(values[0]), 0.0)
        scaled = sums * (errors / nonzero(correlation.diagonal().mean())).sqrt()[:, None]
        factors, own = gp.output_correlation()
        root = covariance_root(scaled.mT @ factors @ (factors.mT @ scaled) + scaled.mT @ (own[:, None] * scaled))
        white = rng.normal((int(is_kept.sum()), draws, size))
        return cls(gp, sums, part, anchors, vectors[:, is_kept] / values[is_kept].sqrt(), root, white)

    def at(self, x: Tensor, rng: RandomSource) -> Tensor:
        """(set, point, draw, sum) for points (set, point, input). What the anchors leave is joint within a set."""
        flat = x.flatten(0, 1)
        kriged = (self.gp.cross_correlation(self.part, flat, self.anchors) @ self.whitener).unflatten(0, x.shape[:2])
        rest = covariance_root(self.gp.cross_correlation(self.part, x, x) - kriged @ kriged.mT)
        errors = kriged @ self.white.flatten(1) + rest @ rng.normal((*x.shape[:2], self.white[0].numel()))
        means = self.gp.mean_of_sums(flat, self.sums).unflatten(0, x.shape[:2])
        return means[:, :, None] + errors.unflatten(2, self.white.shape[1:]) @ self.root.mT


def _variance_terms(draws: _Draws, pairs: Tensor, rng: RandomSource) -> Tensor:
    """(draw, 1 + 2 · input) the variance, and its first-order and total parts, from (pair, 2, input) points."""
    inputs = pairs.shape[2]
    swapped = torch.where(torch.eye(inputs, dtype=torch.bool, device=pairs.device), pairs[:, 1:], pairs[:, :1])
    sets = torch.cat([pairs, swapped], 1)
    blocks = sets.split(max(1, 2**22 // (sets.shape[1] * draws.white.shape[1:].numel())))
    centre = draws.gp.mean_of_sums(pairs.flatten(0, 1), draws.sums).mean(0)
    terms, means = [], []
    for block in blocks:
        values = draws.at(block, rng) - centre
        changes = values[:, 2:] - values[:, :1]
        parts = values[:, :2].square().mean(1, keepdim=True), values[:, 1:2] * changes, changes.square() / 2
        terms.append(torch.cat(parts, 1).sum((0, 3)))
        means.append(values[:, :2].mean(1).sum(0))
    found = torch.stack(terms).sum(0).mT / len(pairs)
    found[:, 0] -= (torch.stack(means).sum(0) / len(pairs)).square().sum(1)
    return found


@torch.no_grad()
def sensitivity(
    gp: PPGP,
    bounds: Any,
    *,
    outputs: Any = None,
    level: float = 0.95,
    points: int = 4096,
    draws: int = 200,
    seed: int = 0,
) -> pd.DataFrame:
    """Find the share of the outputs' variance that each input causes, when the inputs are uniform and independent.

    The intervals hold the emulator's own error, at its fitted hyperparameters, and that of the sample of points.

    Args:
        bounds: a (lower, upper) pair for each input, as a list or as a dict by name.
        outputs: the names or numbers of those that count. Each counts by its variance, so they should share a unit.
        points: the size of the sample. The emulator is evaluated that many times for each input, and twice more.
        draws: of the emulator's posterior.

    Returns:
        A row for each input. `first` is the share that it causes alone, and `total` adds what it causes together with
        others. Each has a `_lower` and an `_upper`.

    Examples:
        >>> x = torch.quasirandom.SobolEngine(2).draw(20)
        >>> gp = uq.PPGP(x, 2 * x[:, 0] + x[:, 1]).fit()
        >>> uq.analysis.sensitivity(gp, [(0, 1), (0, 1)])["first"].round(1).tolist()
        [0.8, 0.2]
    """
    if not isinstance(gp, PPGP):
        raise InputError(f"sensitivity takes a fitted PPGP; got {type(gp).__name__}.")
    gp.require_exact()
    gp.require_fitted()
    tail = (1 - probability("level", level)) / 2
    each = count("points", points, 2 * SCRAMBLES) // SCRAMBLES
    box = _box(gp, bounds)
    rng = RandomSource(seed, gp.x.device)
    with evaluating(gp):
        anchors = _uniform(box, ANCHORS, 1, derived_seed(seed, "anchors"))[:, 0]
        drawn = _Draws.of(gp, _picked(gp, outputs), anchors, count("draws", draws, 2), rng)
        samples = (_uniform(box, each, 2, derived_seed(seed, "scramble", k)) for k in range(SCRAMBLES))
        terms = torch.stack([_variance_terms(drawn, pairs, rng) for pairs in progress(samples, "Sampling", SCRAMBLES)])
    indices = terms[..., 1:].sum(0) / terms[..., :1].sum(0)
    sampling_error = (terms[..., 1:] / terms[..., :1]).mean(1).std(0) / SCRAMBLES**0.5
    blurred = indices + sampling_error * rng.student_t((50, *indices.shape), SCRAMBLES - 1)
    ends = blurred.flatten(0, 1).cpu().quantile(torch.tensor([0.5, tail, 1 - tail], dtype=torch.float64), 0)
    table = ends.clamp(0, 1).unflatten(1, (2, -1)).permute(2, 1, 0).flatten(1).numpy()
    columns = [name + end for name in ("first", "total") for end in ("", "_lower", "_upper")]
    return pd.DataFrame(table, pd.Index(gp.input_names or range(len(table)), name="input"), columns)
