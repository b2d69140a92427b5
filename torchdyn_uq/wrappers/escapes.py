"""A nonlinear process whose chains are watched for escapes from the training data."""

from torch import Tensor

from ..core.escapes import Domain, EscapePolicy, Fence, hold_runaways
from ..core.process import Chains, Origin, Process
from ..core.wrapper import Wrapper, layers
from ..data.gaps import interpolate_gaps
from ..data.trajectories import Trajectories, nonzero, thin_to
from ..support.random import RandomSource

#: See `hold_runaways`. For Gaussian chains this is five standard deviations.
TETHER = 4.0


class Guarded(Wrapper, tag="guarded"):
    """It puts a `Fence` round the chains of a process whose state is a window."""

    def __init__(self, inner: Process, domain: Domain, escapes: EscapePolicy) -> None:
        super().__init__(inner)
        self.gaussian = False
        self.domain = domain
        self.escapes = escapes

    def begin(self, origin: Origin, chains: int, controls: Tensor, rng: RandomSource | None) -> Chains:
        begun = self.inner.begin(origin, chains, controls, rng)
        box = self.escapes.box(self.domain.lower, self.domain.upper)
        return begun._replace(fence=Fence.around(self.escapes, box, begun.state[:, -1:], self.domain, rng))

    def simulate(self, chains: Chains, controls: Tensor, rng: RandomSource | None) -> tuple[Chains, Tensor]:
        chains, outputs = self.inner.simulate(chains, controls, rng)
        if self.escapes.tether is None:
            return chains, outputs
        paths = outputs.unflatten(0, (len(controls), -1))
        return chains, hold_runaways(paths, self.domain, self.escapes.tether).flatten(0, 1)

    def update_escape_bounds(self, data: Trajectories) -> Process:
        return self.changed(domain=_domain(self.inner, data, self.escapes.action))


def _bank(
    data: Trajectories, lags: int, noise: Tensor | None, runs: int = 16, run_rows: int = 128, values: int = 2**21
) -> Tensor:
    """Some runs of training windows. They give up as much variance as the readout's noise adds back."""
    states = interpolate_gaps(data).states
    origins = data.origins(lags, 0, complete=False)
    if noise is not None:
        share = 1 - noise.square() / nonzero(states.var(0))
        states = states.mean(0).lerp(states, share.clamp_min(0).sqrt())
    run_rows = max(1, min(run_rows, values // (runs * lags * states.shape[1])))
    if len(origins) > runs * run_rows:
        origins = thin_to(origins.unfold(0, run_rows, run_rows), runs).flatten()
    return data.with_states(states).windows(origins, lags)


def _domain(process: Process, data: Trajectories, action: str) -> Domain:
    """Find the region of the rows, with windows for chains to return to if that is the `action` on an escape."""
    returns = action == "return" and not data.layout.num_controls
    return Domain.around(data, _bank(data, process.lags, process.readout.noise) if returns else None)


def guard_escapes(process: Process, data: Trajectories, on_escape: str = "return") -> Process:
    """Watch a process for escapes, if it is nonlinear and its state is a window."""
    if not process.windowed or process.linear:
        return process
    action = "hold" if on_escape == "return" and data.layout.num_controls else on_escape
    policy = EscapePolicy(process.reach, action, tether=None if action == "keep" else TETHER)
    return Guarded(process, _domain(process, data, action), policy)


def without_guard(process: Process) -> Process:
    """Take the guard against escapes off a process, if it has one."""
    return process.inner if isinstance(process, Guarded) else process


def guard_of(process: Process) -> Guarded | None:
    """The layer that watches a process's chains, if it has one."""
    return next((layer for layer in layers(process) if isinstance(layer, Guarded)), None)
