"""Where the training data lies, and what becomes of chains that leave it."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..core.process import Chains, Origin, Process, Wrapper, layers, per_chain
from ..core.transition import Transition
from ..data.character import RECURRENT_CROSSINGS, crossings
from ..data.gaps import interpolated
from ..data.trajectories import Trajectories, evenly, nonzero
from ..support.module import Float64Module
from ..support.random import RandomSource
from ..support.saveable import Saveable

BANK_RUNS = 16
RUN_ROWS = 128
BANK_VALUES = 2**21
#: A trend's box grows as its range did in training, up to this factor.
DIVERGED = 1e6


@dataclass(frozen=True)
class EscapePolicy(Saveable, tag="escapes"):
    """What is done about chains that leave the training range. It is saved with the model.

    Attributes:
        reach: how far outside a chain counts as escaped, in widths of the range.
        action: "return" it to a training window, "hold" it at the edge, or "keep" it as it is.
        drift: the box of a coordinate that does not recur widens by this many ranges for each training length.
        skill: the lead round which chains leave the model for good, and replay the training data; or None.
    """

    reach: float
    action: str
    drift: float = 4.0
    skill: int | None = None


class Domain(Float64Module, tag="domain"):
    """A box round the training states, and a bank of training windows for chains to return to.

    Args:
        lower, upper: (state,) the training range.
        passes: (state,) see `crossings`.
        rates: (state,) the exponential rate, for each step, at which the range grew over the later half of the rows.
        rows: the length of the training data.
        bank: (window, lags, state) in runs of consecutive windows, or None if no chain returns.
        speed: (state,) how fast inputs may carry the state beyond the range, or None if there are no inputs.
    """

    lower: Tensor
    upper: Tensor
    passes: Tensor
    rates: Tensor
    bank: Tensor | None
    speed: Tensor | None

    def __init__(
        self,
        lower: Tensor,
        upper: Tensor,
        passes: Tensor,
        rates: Tensor,
        rows: int,
        bank: Tensor | None,
        speed: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.rows = rows
        self.hold(lower=lower, upper=upper, passes=passes, rates=rates, bank=bank, speed=speed)

    @classmethod
    def around(cls, data: Trajectories, bank: Tensor | None = None) -> "Domain":
        """The domain of some training data."""
        states = interpolated(data).states
        lower, upper = states.aminmax(dim=0)
        early = torch.cat([states[span.start : (span.start + span.stop + 1) // 2] for span in data.spans()])
        ratio = ((upper - lower) / (early.amax(0) - early.amin(0))).nan_to_num(1.0).clamp(2, DIVERGED)
        speed = None
        if data.layout.num_controls:
            rows = data.origins(1, complete=False)
            speed = (states[rows + 1] - states[rows]).abs().amax(0)
        return cls(lower, upper, crossings(data), 2 * ratio.log() / max(data.lengths), len(data), bank, speed)

    @property
    def recurrent(self) -> Tensor:
        """(state,) which coordinates keep returning to where they have been."""
        return self.passes >= RECURRENT_CROSSINGS

    @property
    def has_long_run(self) -> bool:
        """Whether the training states can stand for the long-run distribution."""
        return bool(self.recurrent.double().mean() >= 0.5) and bool((self.passes > 1).all())

    def box(self, reach: float) -> tuple[Tensor, Tensor]:
        """The training range, widened on each side by `reach` times its width."""
        margin = reach * (self.upper - self.lower) + 1e-9 * (self.upper.abs() + self.lower.abs())
        return self.lower - margin, self.upper + margin


def _bank(data: Trajectories, lags: int, noise: Tensor | None) -> Tensor:
    """Runs of training windows. They give up as much variance as the readout's noise adds back."""
    states = interpolated(data).states
    origins = data.origins(lags, 0, complete=False)
    if noise is not None:
        share = 1 - noise.square() / nonzero(states.var(0))
        states = states.mean(0).lerp(states, share.clamp_min(0).sqrt())
    run = max(1, min(RUN_ROWS, BANK_VALUES // (BANK_RUNS * lags * states.shape[1])))
    if len(origins) > BANK_RUNS * run:
        origins = evenly(origins.unfold(0, run, run), BANK_RUNS).flatten()
    return data.with_states(states).windows(origins, lags)


class Guarded(Wrapper, tag="guarded"):
    """A windowed transition whose chains are watched.

    A chain that leaves the box continues from a random training window, so the forecast falls back
    towards the long-run distribution. Coordinates that drift have a box that widens with time, and
    keep their values while they are inside it. A trend sends no chain back: it is held at the edge of a box
    that keeps growing as the trend did. So is the plug-in path.

    Inputs can rightly take a state anywhere, and no training window stands for where. So a driven chain is
    only held, and only where it has outrun the fastest training step at every step.
    """

    incidental = True
    inner: Transition

    def __init__(self, inner: Transition, domain: Domain, escapes: EscapePolicy) -> None:
        super().__init__(inner)
        self.domain = domain
        self.escapes = escapes

    def begin(self, origin: Origin, chains: int, controls: Tensor, rng: RandomSource | None) -> Chains:
        begun = self.inner.begin(origin, chains, controls, rng)
        domain = self.domain
        newest = begun.state.detach()[:, -1]
        lower, upper = domain.box(self.escapes.reach)
        # An origin that is already outside takes the box with it.
        slack = 2 * ((newest - domain.upper).clamp_min(0) + (domain.lower - newest).clamp_min(0))
        own: dict[str, Any] = {"inner": begun.own, "radius": (upper - lower) / 2 + slack}
        if rng is not None and self.escapes.skill is not None and domain.bank is not None:
            own["replay_from"] = rng.integers(len(domain.bank), begun.size)
            own["expiry"] = self.escapes.skill * (0.5 + rng.uniform([begun.size]))
        return begun._replace(own=own, left=torch.zeros(begun.size, dtype=torch.long, device=newest.device))

    def _limits(self, radius: Tensor, leads: Tensor) -> Tensor:
        """(step, chain, state) how far from the centre a chain may be."""
        domain = self.domain
        leads = leads[:, None, None]
        growth = ~domain.recurrent * (domain.upper - domain.lower) * self.escapes.drift / domain.rows
        growth = growth if domain.speed is None else growth + domain.speed
        return (radius + leads * growth) * (leads * (domain.passes <= 1) * domain.rates).exp().clamp_max(DIVERGED)

    def simulate(self, chains: Chains, controls: Tensor, rng: RandomSource | None) -> tuple[Chains, Tensor]:
        domain = self.domain
        own = chains.own
        state = chains.state
        bank = self.domain.bank
        leads = torch.arange(chains.lead + 1, chains.lead + 1 + controls.shape[1], device=controls.device)
        centre = (domain.lower + domain.upper) / 2
        limits = self._limits(own["radius"], leads)
        returning = rng is not None and bank is not None and self.escapes.action == "return"
        free = domain.passes > 1
        recurrent = domain.recurrent
        acting = self.escapes.action != "keep"
        lower = (centre - limits)[:, :, None]
        upper = (centre + limits)[:, :, None]
        if returning and rng is not None and bank is not None:
            returns = (
                rng.spawn("returns", chains.lead).integers(len(bank), len(leads) * chains.size).view(len(leads), -1)
            )
        if "expiry" in own and bank is not None:
            replays = (own["replay_from"] + leads[:, None]) % len(bank)
            expired = own["expiry"] < leads[:, None]
        newest = []
        outputs = []
        inner = chains._replace(own=own["inner"])
        for k, control in enumerate(per_chain(controls, chains).unbind(1)):
            inner = self.inner.advanced(inner._replace(state=state), control, rng)
            previous = state
            state = inner.state
            newest.append(state.detach()[:, -1:])
            # Only the CPU can look before it acts: any other device would have to wait.
            if acting and not (state.is_cpu and torch.equal(newest[-1].clamp(lower[k], upper[k]), newest[-1])):
                held = torch.where(state.isnan(), previous, state).clamp(lower[k], upper[k])
                outside = held.detach()[:, -1:] != newest[-1]
                state = torch.where(outside, held, state)
                if returning and bank is not None:
                    outside = outside & free
                    state = torch.where(outside.any(2, keepdim=True) & (recurrent | outside), bank[returns[k]], state)
            if "expiry" in own and bank is not None:
                state = torch.where(expired[k, :, None, None], bank[replays[k]], state)
            outputs.append(self.inner.output(state, rng, **inner.own))
        out = ~((torch.stack(newest)[:, :, 0] - centre).abs() <= own["radius"]).all(2)
        first = leads[out.byte().argmax(0)] * out.any(0)
        left = first if chains.left is None else torch.where(chains.left > 0, chains.left, first)
        return Chains(chains.size, state, {**own, "inner": inner.own}, inner.lead, left), torch.stack(outputs, 1)


def guarded(process: Process, data: Trajectories, on_escape: str = "return") -> Process:
    """The process, watched if it is a nonlinear transition whose state is a window."""
    if not isinstance(process, Transition) or not process.windowed or process.linear:
        return process
    action = "hold" if on_escape == "return" and data.layout.num_controls else on_escape
    bank = _bank(data, process.lags, process.readout.noise) if action == "return" else None
    return Guarded(process, Domain.around(data, bank), EscapePolicy(process.reach, action))


def unguarded(process: Process) -> Process:
    """The inverse of `guarded`."""
    return process.inner if isinstance(process, Guarded) else process


def guard_of(process: Process) -> Guarded | None:
    """The layer that watches a process's chains, if it has one."""
    return next((layer for layer in layers(process) if isinstance(layer, Guarded)), None)
