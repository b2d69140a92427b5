"""Several processes as one, by averaging their quantiles."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..core.forecast import relative_spread
from ..core.policy import Calibration
from ..core.process import Chains, Origin, Process
from ..core.readout import Readout
from ..data.trajectories import Trajectories
from ..support.random import RandomSource
from ..support.sorting import ordered_along

#: The ends of the 50% and the 90% interval, in standard deviations of a Gaussian.
INNER = 0.6745
OUTER = 1.645
#: The fallback's factor widens no column beyond this many training standard deviations.
WIDEST_RESERVE = 1.0


def reshaped(ordered: Tensor, shape: Tensor) -> Tensor:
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


class Pooled(Process, tag="pooled"):
    """At each lead the members' quantiles are averaged, and then calibrated.

    Those values are dealt to the chains in the order of the members' averaged paths, so that each chain is a whole
    path, and a member that has all the weight keeps its own.

    Args:
        calibrations: each member's own.
        weights: (lead, member). The last row holds for later leads, as does that of `shape`.
        shape: (lead, 2) see `reshaped`.
        scale: (state,) training standard deviations.
        largest_error: of held-out one-step forecasts, in those; or None.
        notes: for the summary.
        fallback: the number of a simple member and a factor on its spread, or None. Past the checked leads nothing
            says that the others stay sound, so one whose spread outgrows that and the data's hands over its weight.
    """

    guesses_controls = True
    weights: Tensor
    shape: Tensor
    scale: Tensor

    def __init__(
        self,
        members: Sequence[Process],
        calibrations: Sequence[Calibration],
        weights: Tensor,
        shape: Tensor,
        scale: Tensor,
        largest_error: float | None,
        notes: dict[str, Any],
        fallback: tuple[int, float] | None = None,
    ) -> None:
        super().__init__()
        self.members = nn.ModuleList(members)
        self.calibrations = list(calibrations)
        self.largest_error = largest_error
        self.notes = notes
        self.readout = Readout()
        self.fallback = fallback
        self.memory = max(member.context(False) for member in members) - 1
        self.hold(weights=weights, shape=shape, scale=scale)

    @property
    def processes(self) -> list[Process]:
        """The members."""
        return [member for member in self.members if isinstance(member, Process)]

    def saved_settings(self) -> dict[str, Any]:
        return {**super().saved_settings(), "members": self.processes}

    def refit(self, data: Trajectories) -> Process:
        """The same weights, with each member refitted if it can be."""
        return Pooled(**{**self.saved_settings(), "members": [each.refit(data) or each for each in self.processes]})

    def context(self, gaps: bool) -> int:
        return max(member.context(gaps) for member in self.processes)

    def locate(self, past: Tensor, controls: Tensor) -> Origin:
        origins = []
        gaps = bool(past.isnan().any())
        unknown = bool(controls.isnan().any())
        for member in self.processes:
            blind = unknown and not member.guesses_controls
            rows = member.lags if blind else max(member.lags, min(past.shape[1], member.context(gaps)))
            pad = (0, 0, rows - past.shape[1], 0)  # a short history is a gap, and a long one is cut
            own = torch.nn.functional.pad(past, pad, value=torch.nan), torch.nn.functional.pad(controls, pad)
            origins.append(Origin(*member.locate(own[0], own[1].nan_to_num() if blind else own[1])))
        return Origin(origins)

    def begin(self, origin: Origin, chains: int, controls: Tensor, rng: RandomSource | None) -> Chains:
        sources = [
            rng and rng.spawn("member", k, spread=c.spread, persistence=c.persistence)
            for k, c in enumerate(self.calibrations)
        ]
        members = zip(self.processes, origin.state, sources, strict=True)
        begun = [member.begin(own, chains, controls, source) for member, own, source in members]
        return Chains(begun[0].size, begun, {"draws": sources})

    def simulate(self, chains: Chains, controls: Tensor, rng: RandomSource | None) -> tuple[Chains, Tensor]:
        ahead = torch.arange(chains.lead, chains.lead + controls.shape[1], device=controls.device)
        leads = ahead.clamp_max(len(self.weights) - 1)
        states = []
        paths = []
        spreads = []
        members = zip(self.processes, self.calibrations, chains.state, chains.own["draws"], strict=True)
        for member, calibration, state, source in members:
            state, values = member.observed(state, controls, source)
            values = values.unflatten(0, (len(controls), -1))
            if values.shape[1] > 1:
                spreads.append(relative_spread(values.detach().std(1), self.scale))
                factors = calibration.factors(spreads[-1], chains.lead)
                values = values.mean(1, keepdim=True).lerp(values, factors[:, None, :, None])
            states.append(state)
            paths.append(values)
        weights = self.weights[leads].mT[:, None]
        if spreads and self.fallback is not None and chains.lead + len(leads) > len(self.weights):
            number, factor = self.fallback
            own = paths[number].detach().std(1, keepdim=True)
            factors = (WIDEST_RESERVE * self.scale / own).nan_to_num(1.0).clamp(1, factor)
            limit = relative_spread((own * factors)[:, 0], self.scale).clamp_min(1)
            kept = (limit / torch.stack(spreads)).square().clamp_max(1)
            weights = weights * torch.where(ahead > leads, kept, 1.0)
            weights = torch.cat([weights, (1 - weights.sum(0, keepdim=True)).clamp_min(0)])
            paths.append(paths[number].mean(1, keepdim=True).lerp(paths[number], factors))
        weights = weights[:, :, None, :, None]
        blended = (torch.stack(paths) * weights).sum(0)
        if blended.shape[1] > 1:
            ordered = reshaped((ordered_along(torch.stack(paths), 2) * weights).sum(0), self.shape[leads])
            blended = ordered.scatter(1, blended.argsort(1), ordered)
        left = states[self.notes["leader"]].left
        return chains._replace(state=states, lead=chains.lead + len(leads), left=left), blended.flatten(0, 1)

    def describe(self) -> dict[str, object]:
        return {name: value for name, value in self.notes.items() if name != "leader"}
