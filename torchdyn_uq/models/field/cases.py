"""What a local rule is regressed on: single steps of exact observations, or filtered runs of noisy ones."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ...data.trajectories import Trajectories, thin_to
from ...gp.features import Features
from ...support.errors import InputError
from ...support.random import RandomSource

if TYPE_CHECKING:
    from .process import LocalTransition

#: The most site values that are filtered or stepped in one pass.
PASS_VALUES = 150_000


class Steps(NamedTuple):
    """Standardised fields (row, site, channel), their controls, and the observations one step later."""

    x: Tensor
    control: Tensor
    ahead: Tensor


def stretches(model: LocalTransition, data: Trajectories, length: int, values: int) -> tuple[Tensor, Tensor]:
    """Standardised stretches of the data, (stretch, time, ...), with about this many site values at the most."""
    length = max(2, min(length, max(data.lengths)))
    ends = data.origins(length, 0, complete=False)
    if not len(ends):
        raise InputError("Too few rows: a local rule needs at least two in a row. Arrays are (time, ...).")
    wanted = min(-(-len(data) // (length - 1)), values // (length * len(model.patches.index)))
    return model.standard(*data.pasts(thin_to(ends, max(2, wanted)), length))


def steps_for(model: LocalTransition, data: Trajectories) -> Steps:
    """What the rule is fitted to. Once there is a rule, it carries the inputs across gaps."""
    rough = data.has_gaps and bool(model.weights.any())
    y, controls = stretches(model, data, 4 * model.memory if rough else 2, PASS_VALUES)
    x, first = (
        (model.filter_stretches(y, controls, model.gain)[0], min(model.memory // 3, y.shape[1] - 2))
        if rough
        else (y, 0)
    )
    return Steps(*(part.flatten(0, 1) for part in (x[:, first:-1], controls[:, first:-1], y[:, first + 1 :])))


def sample_known_sites(known: Tensor, most: int, seed: int, each: int = 1) -> tuple[Tensor, Tensor]:
    """At most this many random rows and sites of those that are `known`, (row, site). Each holds `each` patches."""
    cases = known.nonzero()
    if len(cases) * each < 20:
        raise InputError(f"Too few rows: only {len(cases)} patches are complete. Give more rows or a smaller radius.")
    rows, sites = cases[RandomSource(seed, cases.device).permutation(len(cases))[:most]].unbind(1)
    return rows, sites


def _discounted_sums(values: Tensor, carry: float) -> Tensor:
    """Sums over the time so far of (run, time, ·), in which each row counts `carry` times as much as the next."""
    sums = [values[:, 0]]
    for row in values[:, 1:].unbind(1):
        sums.append(torch.add(row, sums[-1], alpha=carry))
    return torch.stack(sums, 1)


class Cases(NamedTuple):
    """A regression for a rule's weights, on runs of consecutive steps at one site each.

    Attributes:
        inputs: (run, time, input).
        y: (run, time, channel); NaN where it does not count.
        carry: how much of a step's error a filter passes on to the next.
    """

    inputs: Tensor
    y: Tensor
    carry: float = 0.0

    @classmethod
    def filter_stretches(cls, model: LocalTransition, data: Trajectories, most: int, seed: int) -> Cases:
        """A Gauss-Newton step on the filter's one-step errors, taking a small change of the state to persist.

        A rule's error then adds up in the filter, and stands out from the noise far better than in one step.
        """
        y, controls = stretches(model, data, 4 * model.memory, PASS_VALUES)
        x, errors = model.filter_stretches(y, controls, model.gain)
        settling = min(model.memory // 3, y.shape[1] - 2)
        x = x[:, :-1].flatten(0, 1)
        controls = controls[:, :-1].flatten(0, 1)
        errors = errors[:, 1:].flatten(0, 1)
        x = (x + model.advance(x, controls)) / 2 if model.rule.substeps else x
        length = y.shape[1] - 1
        runs, sites = sample_known_sites((~y.isnan().any(3)).any(1), max(2, most // (length - settling)), seed, length)
        rows = (runs[:, None] * length + torch.arange(length, device=runs.device)).flatten()
        sites = sites.repeat_interleave(length)
        inputs = model.patches.at(x, controls, rows, sites)
        moved = model.features.sums(inputs[None], model.features.coefficients(model.weights[None]))[0]
        inputs, moved, errors = (v.unflatten(0, (-1, length)) for v in (inputs, moved, errors[rows, sites]))
        errors[:, :settling] = torch.nan
        return cls(inputs, _discounted_sums(moved, 1 - model.gain) + errors, 1 - model.gain)

    def regression(self, features: Features, most: int | None = None) -> tuple[Tensor, Tensor]:
        """Regressors and targets, (case, ·), of about this many cases at the most."""
        runs = slice(most and max(2, most // self.y.shape[1]))
        y = self.y[runs]
        regressors = features(self.inputs[runs].flatten(0, 1)).unflatten(0, y.shape[:2])
        if not self.carry:
            return regressors[:, 0], y[:, 0]
        known = (~y.isnan().any(2)).nonzero().unbind(1)
        return _discounted_sums(regressors, self.carry)[known], y[known]
