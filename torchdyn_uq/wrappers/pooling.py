"""Several processes as one, by averaging their quantiles."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ..core.forecast import relative_spread
from ..core.policy import Calibration
from ..core.process import Chains, Conditioner, Origin, Process
from ..core.readout import Readout
from ..core.wrapper import layers
from ..data.trajectories import Trajectories
from ..support.errors import warn
from ..support.factors import UNSUITABLE
from ..support.random import RandomSource
from ..support.sorting import ordered_along
from .relations import LinearRelations

#: The ends of the 50% and the 90% interval, in standard deviations of a Gaussian.
INNER = 0.6745
OUTER = 1.645


def stretch_about_median(ordered: Tensor, shape: Tensor) -> Tensor:
    """Sorted samples (..., chain, lead, state), stretched about their median.

    Args:
        shape: (..., lead, 2) the factors at the ends of the 50% and the 90% interval. Between those they blend.
    """
    size = ordered.shape[-3]
    levels = torch.arange(1, size + 1, dtype=ordered.dtype, device=ordered.device) / (size + 1)
    outer = ((torch.special.ndtri(levels).abs() - INNER) / (OUTER - INNER)).clamp(0, 1)[:, None]
    factors = torch.lerp(shape[..., None, :, 0], shape[..., None, :, 1], outer)[..., None]
    median = ordered[..., (size - 1) // 2 : size // 2 + 1, :, :].mean(-3, keepdim=True)
    return ordered_along(torch.addcmul(median, ordered - median, factors), -3)


def add_dissent(ordered: Tensor, paths: Tensor, weights: Tensor) -> Tensor:
    """Add the variance of the members' means to a pool's, as in a mixture. Averaging their quantiles hides it.

    A member that is wider than the pool counts for less, since it has owned up to its doubt.

    Args:
        ordered: (..., chain, lead, state) the averaged quantiles.
        paths, weights: (member, ..., chain, lead, state) the members' samples, and what broadcasts to their means.
    """
    means = paths.detach().mean(-3, keepdim=True)
    # One member at a time stays in the cache, and `var` is slower still.
    squares = [(own - mean).square_().sum(-3, keepdim=True) for own, mean in zip(paths.detach(), means, strict=True)]
    variances = torch.stack(squares) / (paths.shape[-3] - 1)
    sureness = (ordered.detach().var(-3, keepdim=True) / variances).nan_to_num(1.0).clamp_max(1)
    dissent = (weights * sureness * (means - (weights * means).sum(0)).square()).sum(0)
    factors = (1 + dissent / ordered.var(-3, keepdim=True)).sqrt().nan_to_num(1.0, 1.0)
    return ordered.mean(-3, keepdim=True).lerp(ordered, factors.detach())


def condition_or_keep(process: Process, data: Trajectories, what: str, own: Conditioner | None = None) -> Process:
    """Condition one part of a model on some rows. If they do not suit it, warn and keep it as it was."""
    try:
        return process.condition_on(data, {}) if own is None else process.condition_by(own, data)
    except UNSUITABLE as error:
        warn(f"{what} could not be conditioned on the new rows, and stays as it was: {error}")
        return process


class Pooled(Process, tag="pooled"):
    """At each lead and in each column, the pool's quantiles are Σ weight · (a member's quantiles), stretched.

    Those values are dealt to the chains in the order of the members' averaged paths, which is ensemble copula coupling.
    So each chain is a whole path, joint in time and in the columns, and a member that has all the weight keeps its own.

    Args:
        names: those of the members, and then of any stand-in.
        calibrations: each member's own.
        weights: (lead, member). The last row holds for later leads, as does that of `shape`.
        shape: (lead, 2) see `stretch_about_median`.
        scale, extent: (state,) the training standard deviations and ranges.
        largest_error: of held-out one-step forecasts, in those standard deviations; or None.
        notes: for the summary.
        reserve: the number of a simple member and a factor on its spread, or None. Past the checked leads nothing
            says that the others stay sound, so one that blows up hands its weight over to it.
        relations: that the paths are made to keep, or None.
        stand_in: where no member has dynamics, the best candidate that has. It takes no part in forecasts.
        counts_dissent: the spread includes that of the members' means. Not so in files of release 0.3 and before.
        heeding: a member's weight is divided by this power of its error on a history's new rows; 0 in those files.

    Attributes:
        refitters: until the forecaster is fitted, what refits each member as its own candidate would.
    """

    guesses_controls = True
    weights: Tensor
    shape: Tensor
    scale: Tensor
    extent: Tensor
    refitters: list[Conditioner] | None = None

    def __init__(
        self,
        members: Sequence[Process],
        names: Sequence[str],
        calibrations: Sequence[Calibration],
        weights: Tensor,
        shape: Tensor,
        scale: Tensor,
        extent: Tensor,
        largest_error: float | None,
        notes: dict[str, Any],
        reserve: tuple[int, float] | None = None,
        relations: LinearRelations | None = None,
        stand_in: Process | None = None,
        counts_dissent: bool = False,
        heeding: float = 0.0,
    ) -> None:
        super().__init__()
        self.members = nn.ModuleList(members)
        self.names = list(names)
        self.calibrations = list(calibrations)
        self.largest_error = largest_error
        self.notes = notes
        self.reserve = reserve
        self.relations = relations
        self.stand_in = stand_in
        self.counts_dissent = counts_dissent
        self.heeding = heeding
        self.memory = max(member.context(False) for member in members) - 1
        self.has_dynamics = stand_in is not None or any(member.has_dynamics for member in members)
        self.ranking: list[int] = weights.sum(0).argsort(descending=True, stable=True).tolist()
        self.hold(weights=weights, shape=shape, scale=scale, extent=extent)
        bounds = [member.readout.bounds for member in members if member.readout.bounds is not None]
        if len(bounds) == len(members):
            lower, upper = torch.stack(bounds).unbind(1)
            self.readout = Readout(bounds=torch.stack([lower.amin(0), upper.amax(0)]))

    @property
    def processes(self) -> list[Process]:
        """The members."""
        return cast("list[Process]", list(self.members))

    def saved_settings(self) -> dict[str, Any]:
        return {**super().saved_settings(), "members": self.processes}

    def select_dynamics(self) -> tuple[Process, list[str]]:
        if not self.has_dynamics:
            return super().select_dynamics()
        ranked = [(self.processes[k], self.names[k]) for k in self.ranking if self.processes[k].has_dynamics]
        member, name = ranked[0] if self.stand_in is None else (self.stand_in, self.names[-1])
        part, names = member.select_dynamics()
        return part, [name, *names]

    def condition_on(self, data: Trajectories, conditioners: Mapping[str, Conditioner]) -> Process:
        def condition(member: Process, name: str) -> Process:
            return condition_or_keep(member, data, f"The member {name!r}", conditioners.get(name))

        members = list(map(condition, self.processes, self.names))
        return self.changed(members=members, stand_in=self.stand_in and condition(self.stand_in, self.names[-1]))

    def update_escape_bounds(self, data: Trajectories) -> Process:
        return self.changed(members=[member.update_escape_bounds(data) for member in self.processes])

    def forget_search(self) -> None:
        self.refitters = None
        for member in filter(None, [*self.processes, self.stand_in]):
            member.forget_search()

    def is_polynomial_flow(self) -> bool:
        return self.processes[self.ranking[0]].is_polynomial_flow()

    def refit(self, data: Trajectories) -> Process | None:
        """Refit every member, with the weights held."""
        if self.refitters is None:
            members = [member.refit(data) for member in self.processes]
        else:
            members = [refit(member, data) for refit, member in zip(self.refitters, self.processes, strict=True)]
        return None if None in members else self.changed(members=members)

    def context(self, gaps: bool) -> int:
        return max(member.context(gaps) for member in self.processes)

    def filter_history(self, past: Tensor, controls: Tensor) -> Origin:
        """The state is the members' origins, the relations that the histories keep to, and `_shares_kept`."""
        origins = []
        gaps = bool(past.isnan().any())
        unknown = bool(controls.isnan().any())
        for member in self.processes:
            blind = unknown and not member.guesses_controls
            rows = member.lags if blind else max(member.lags, min(past.shape[1], member.context(gaps)))
            padding = (0, 0, rows - past.shape[1], 0)  # a short history is a gap, and a long one is cut
            driving = pad(controls.nan_to_num() if blind else controls, padding)
            origins.append(member.filter_history(pad(past, padding, value=torch.nan), driving))
        return Origin([origins, self.relations and self.relations.which_hold(past), self._shares_kept(past)])

    def _shares_kept(self, past: Tensor) -> Tensor:
        """(origin, member) how much of its weight each keeps. One that lacks some of its lags hands most of it over."""
        rows = ((~past.isnan()).any(2).cumsum(1) > 0).sum(1, keepdim=True)
        return (rows.clamp_min(1) / self.weights.new_tensor([each.lags for each in self.processes])).clamp_max(1) ** 4

    def begin(self, origin: Origin, chains: int, controls: Tensor, rng: RandomSource | None) -> Chains:
        origins, holding, kept = origin.state
        kept = kept if origin.trust is None else kept * origin.trust
        sources = []
        begun = []
        for number, (member, found) in enumerate(zip(self.processes, self.calibrations, strict=True)):
            sources.append(rng and rng.spawn("member", number, spread=found.spread, persistence=found.persistence))
            begun.append(member.begin(origins[number], chains, controls, sources[-1]))
        return Chains(begun[0].size, begun, parameters=(sources, holding, kept))

    def _member_paths(self, chains: Chains, controls: Tensor) -> tuple[list[Chains], Tensor]:
        """The members' chains, and their calibrated paths (member, origin, chain, lead, state)."""
        states = []
        paths = []
        for number, (member, calibration) in enumerate(zip(self.processes, self.calibrations, strict=True)):
            state, values = member.simulate_observations(chains.state[number], controls, chains.parameters[0][number])
            values = values.unflatten(0, (len(controls), -1))
            if values.shape[1] > 1:
                factors = calibration.factors(relative_spread(values.detach().std(1), self.scale), chains.lead)
                values = values.mean(1, keepdim=True).lerp(values, factors[:, None, :, None])
            states.append(state)
            paths.append(values)
        return states, torch.stack(paths)

    def plug_in_members(self, origin: Origin, controls: Tensor) -> Tensor:
        """Return each member's plug-in path, (member, origin, lead, state)."""
        return self._member_paths(self.begin(origin, 1, controls, None), controls)[1][:, :, 0]

    def _with_reserve(self, paths: Tensor, weights: Tensor, leads: Tensor) -> tuple[Tensor, Tensor]:
        """The paths and the weights (member, origin, lead), with the reserve as a further member.

        A member keeps the share (limit / excess)² of its weight, so that its part in the pool shrinks as it blows up.
        For chains the excess is the spread, and the limit is the reserve's or the data's. A single path has no spread.
        Its excess is its distance from the reserve's, and the limit is the training range, which slowly grows.
        """
        assert self.reserve is not None
        number, factor = self.reserve
        reserve = paths[number]
        if paths.shape[2] > 1:
            sd = reserve.detach().std(1, keepdim=True)
            widening = (self.scale / sd).nan_to_num(1.0).clamp(1, factor)  # but not beyond the data's spread
            reserve = reserve.mean(1, keepdim=True).lerp(reserve, widening)
            limit = relative_spread((sd * widening)[:, 0], self.scale).clamp_min(1)
            excess = relative_spread(paths.detach().std(2), self.scale)
        else:
            limit = relative_spread(self.extent, self.scale) + leads / len(self.weights)
            excess = relative_spread((paths - reserve).detach()[:, :, 0], self.scale)
        kept = (limit / excess).square().clamp_max(1).nan_to_num()
        weights = weights * torch.where(leads >= len(self.weights), kept, 1.0)
        handed_over = (1 - weights.sum(0, keepdim=True)).clamp_min(0)
        paths = torch.where((weights > 0)[:, :, None, :, None], paths, 0.0)  # one that is out may have overflowed
        return torch.cat([paths, reserve[None]]), torch.cat([weights, handed_over])

    def simulate(self, chains: Chains, controls: Tensor, rng: RandomSource | None) -> tuple[Chains, Tensor]:
        states, paths = self._member_paths(chains, controls)
        end = chains.lead + controls.shape[1]
        leads = torch.arange(chains.lead, end, device=controls.device)
        checked = leads.clamp_max(len(self.weights) - 1)
        weights = self.weights[checked].mT[:, None] * chains.parameters[2].mT[..., None]
        weights = weights / weights.sum(0)
        if self.reserve is not None and end > len(self.weights):
            paths, weights = self._with_reserve(paths, weights, leads)
        weights = weights[:, :, None, :, None]
        pooled = (paths * weights).sum(0)
        if pooled.shape[1] > 1:
            quantiles = (ordered_along(paths, 2) * weights).sum(0)
            if self.counts_dissent:
                quantiles = add_dissent(quantiles, paths, weights)
            quantiles = stretch_about_median(quantiles, self.shape[checked])
            pooled = quantiles.scatter(1, pooled.argsort(1), quantiles)
        if self.relations is not None:
            pooled = self.relations.reconcile(pooled, chains.parameters[1])
        return chains._replace(state=states, lead=end, left=states[self.ranking[0]].left), pooled.flatten(0, 1)

    def describe(self) -> dict[str, object]:
        return dict(self.notes)


def pool_of(process: Process) -> Pooled | None:
    """Return the pool inside a process's wrappers, if there is one."""
    innermost = layers(process)[-1]
    return innermost if isinstance(innermost, Pooled) else None
