"""Rolling a user's Pyro model forward, and the checks that say whether that is valid.

A posterior draw's sites are replayed into the model, with the chain's state as its one pair and `observe=False`.
Sites that have an entry for each pair, such as the scales of a mixture, are drawn afresh.
"""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Distribution, Independent, TransformedDistribution

from ...core.drawn_map import DrawnMap
from ...core.process import Chains
from ...core.readout import Readout
from ...inference.batching import can_vectorise, isolated, map_draws, unvalidated
from ...inference.diagnostics import Sites
from ...inference.potential import Site, is_deterministic, log_density, trace_sites
from ...support.errors import InputError
from ...support.random import derived_seed
from .sites import Regression, linear_observations

#: `BayesianDMD.model`, with its `pyro.param` sites at their trained values.
UserModel = Callable[..., Any]
#: Two log densities count as equal within this many nats.
SAME_DENSITY = 1e-3
FIXED_SIZE = (
    "Let each pair's step depend only on that pair. For time, use data.rows: as a number, or as an index into a site "
    "of a fixed size that covers the rows to be forecast too."
)


class CannotReplayError(InputError):
    """A model's density for a new pair does not follow from what it says of the training pairs."""


def _centre(distribution: Distribution) -> Tensor:
    """Return a distribution's mean, or else its location."""
    if isinstance(distribution, Independent):
        return _centre(distribution.base_dist)
    try:
        mean: Tensor = distribution.mean
    except NotImplementedError:
        if not isinstance(distribution, TransformedDistribution):
            raise
        return torch.distributions.ComposeTransform(distribution.transforms)(_centre(distribution.base_dist))
    return torch.where(mean.isfinite(), mean, getattr(distribution, "loc", 1.0))


class _WithoutNoise(Messenger):
    """Put each site that has no value at the centre of its distribution."""

    def _pyro_sample(self, msg: Any) -> None:
        if msg["value"] is None and not site_is_subsample(msg):
            msg["value"] = _centre(msg["fn"])


def _run(model: UserModel, data: Regression, values: Sites, observe: bool) -> tuple[dict[str, Site], Any]:
    """Run the model at some sites' values. Return its sites, and the next states."""
    conditioned = partial(poutine.condition(model, values), data)
    sites, returned = trace_sites(conditioned if observe else partial(conditioned, observe=False))
    return sites, sites["next"]["value"] if returned is None and "next" in sites else returned


def is_linear_gaussian(model: UserModel, data: Regression, draw: Sites, latent: Collection[str], noisy: bool) -> bool:
    """Whether the model's likelihood is the usual one of its sites "A", "B", "Sigma" and "noise", at one draw."""
    if not has_linear_sites(data, draw) or (noisy and "noise" not in draw):
        return False
    with isolated(0, data.next.device), unvalidated():
        own = _run(model, data, {name: draw[name] for name in latent}, observe=True)[0]
        usual = partial(linear_observations, data, draw["A"].to(data.next), draw["Sigma"].to(data.next), noisy, True)
        expected = log_density(trace_sites(poutine.condition(usual, draw))[0]["next"])
    return "next" in own and bool((log_density(own["next"]) - expected).abs() < SAME_DENSITY)


def has_linear_sites(data: Regression, draw: Sites) -> bool:
    """Whether a draw has "A" and "Sigma", and "B" where there are inputs, in their usual shapes."""
    rank, inputs = data.next.shape[1], data.drive.shape[1]
    shapes = {"A": (rank, rank), "Sigma": (rank, rank), **({"B": (rank, inputs)} if inputs else {})}
    return all(name in draw and draw[name].shape == shape for name, shape in shapes.items())


def _pair_axes(model: UserModel, data: Regression, draw: Sites) -> dict[str, int]:
    """Find the latent sites that have an entry for each pair, with the axis that holds those."""
    pairs = len(data.next)
    fewer = _run(model, data.part(slice(0, pairs - 1)), {}, observe=True)[0]
    axes = {}
    for name, value in draw.items():
        shape = fewer[name]["value"].shape if name in fewer else None
        if shape == value.shape:
            continue
        fitting = [k for k in range(value.ndim) if shape == (*value.shape[:k], pairs - 1, *value.shape[k + 1 :])]
        if not fitting or value.shape[fitting[0]] != pairs:
            raise CannotReplayError(f"its site {name!r} changes with the number of pairs. {FIXED_SIZE}")
        axes[name] = fitting[0]
    return axes


def _require_independent_pairs(model: UserModel, data: Regression, draw: Sites, axes: dict[str, int]) -> None:
    """Refuse a model in which the last pair, or half of the pairs, have another density alone than among the rest."""
    shared = {name: value for name, value in draw.items() if name not in axes}
    drawn = _run(model, data, shared, observe=False)[0]
    if all(site["is_observed"] for site in drawn.values()):
        raise CannotReplayError("it draws nothing with observe=False. Give its likelihood obs=None in that case.")

    def density(start: int, stop: int) -> Tensor:
        own = {name: draw[name].narrow(axis, start, stop - start) for name, axis in axes.items()}
        sites = _run(model, data.part(slice(start, stop)), shared | own, observe=True)[0]
        of_pairs = (name for name, site in drawn.items() if not site["is_observed"] or is_deterministic(site))
        return torch.stack([log_density(sites[name]).to(data.next.device) for name in of_pairs if name in sites]).sum()

    pairs = len(data.next)
    edges = sorted({0, pairs // 2, pairs - 1, pairs})
    apart = sum(map(density, edges[:-1], edges[1:]))
    if not (density(0, pairs) - apart).abs() < SAME_DENSITY:
        raise CannotReplayError(f"a pair has another density alone than among the others. {FIXED_SIZE}")


def plan_replay(model: UserModel, data: Regression, draw: Sites) -> tuple[list[str], Tensor]:
    """Check that a model can be rolled forward, at one draw of its latent sites.

    Returns:
        The names of the sites that all pairs share, and (rank,) what the model adds to the next states.

    Raises:
        CannotReplayError: with the reason and the remedy.
    """
    try:
        with isolated(0, data.next.device), unvalidated():
            axes = _pair_axes(model, data, draw)
            _require_independent_pairs(model, data, draw, axes)
            observed = _run(model, data, draw, observe=True)[1]
            shared = {name: value for name, value in draw.items() if name not in axes}
            with _WithoutNoise():
                _run(model, data.part(slice(-1, None)), shared, observe=False)
    except CannotReplayError:
        raise
    except Exception as error:  # the user's code can fail in any way
        raise CannotReplayError(
            f"on a part of the pairs, or with observe=False, it fails ({error!r}). {FIXED_SIZE}"
        ) from error
    offsets = [torch.zeros_like(data.next[0]), *([] if data.shift is None else [data.shift])]
    for offset in offsets if isinstance(observed, Tensor) and observed.shape == data.next.shape else []:
        if torch.allclose(observed.to(data.next), data.next + offset):
            return list(shared), offset
    raise CannotReplayError("it does not return the next states. Return them, as (pair, rank).")


class ReplayedMap(DrawnMap):
    """The model's step for some posterior draws. Without its noise, it is the map at one row.

    Args:
        data: the training pairs, from which priors may take their scales.
        sites: (draw, ...) the values of the sites that all pairs share.
        offset: see `plan_replay`.
    """

    def __init__(
        self, model: UserModel, data: Regression, sites: Sites, offset: Tensor, readout: Readout, draws: int
    ) -> None:
        super().__init__(draws, len(offset), observed=False)
        self.model = model
        self.data = data
        self.sites = sites
        self.offset = offset
        self.readout = readout
        self.row = data.rows.max() + 1
        self._noisy_steps = 0
        self._is_vectorised: dict[bool, bool] = {}

    def _step_one_draw(self, noisy: bool, sites: Sites, x: Tensor, drive: Tensor, rows: Tensor) -> Tensor:
        run = partial(_run, self.model, self.data.with_pairs(x, drive, x, rows), sites, observe=False)
        ahead: Tensor = (run if noisy else _WithoutNoise()(run))()[1]
        return ahead.to(x.dtype) - self.offset

    def step(self, x: Tensor, u: Tensor, rows: Tensor, seed: int | None) -> Tensor:
        """Step from states (draw, point, rank), at rows (draw, point). With no `seed` there is no noise."""
        noisy = seed is not None
        self._noisy_steps += noisy
        drive = torch.nn.functional.pad(u, (0, self.data.drive.shape[1] - u.shape[2]), value=1.0)
        arguments = partial(self._step_one_draw, noisy), self.sites, x, drive, rows
        try:
            if noisy not in self._is_vectorised:
                with isolated(0, x.device), unvalidated():
                    self._is_vectorised[noisy] = can_vectorise(*arguments, random=noisy)
            with isolated(derived_seed(seed or 0, self._noisy_steps), x.device), unvalidated():
                ahead: Tensor = map_draws(*arguments, vectorised=self._is_vectorised[noisy], random=noisy)
        except IndexError as error:
            raise InputError(
                f"The model cannot be rolled forward to row {int(rows.max())}: {error}. {FIXED_SIZE}"
            ) from error
        return ahead

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        points = x.reshape(self.draws, -1, self.size)
        controls = u.reshape(*points.shape[:2], u.shape[2])
        return self.step(points, controls, self.row.expand(points.shape[:2]), None).reshape(x.shape)

    def tangents(self) -> Tensor:
        """Return (draw, regressor, rank) the weights of each draw's linearisation at the last training pair."""
        last = torch.cat([self.data.current, self.data.drive], 1)[self.data.rows.argmax()]
        with torch.enable_grad():
            points = last.repeat(self.draws, self.size, 1).requires_grad_()
            rows = (self.row - 1).expand(points.shape[:2])
            ahead = self.step(points[..., : self.size], points[..., self.size :], rows, None).diagonal(0, 1, 2)
            slopes = torch.autograd.grad(ahead.sum() + 0 * points.sum(), points)[0]
        return slopes.mT

    def observe(self, x: Tensor) -> Tensor:
        return self.readout(x)

    def state_of(self, chains: Chains) -> Tensor:
        state: Tensor = chains.state
        return state[:, :-1]
