"""A pool that leaves new starts to the equations that were found beside it.

Held-out blocks show which models best continue the training rows. They say nothing of a run that begins elsewhere,
where only a law can be right.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.process import Chains, Conditioner, Origin, Process, per_chain
from ..core.wrapper import Wrapper
from ..data.novelty import VisitedRegion
from ..data.trajectories import Trajectories, thin_to
from ..support.random import RandomSource
from .pooling import condition_or_keep

#: So many of a history's rows are compared with the region.
COMPARED_ROWS = 32


class _Handover(NamedTuple):
    """(origin,) which origins the law has taken, and the source of its random numbers."""

    taken: Tensor
    rng: RandomSource | None


class NewStarts(Wrapper, tag="new_starts"):
    """The forecast is the inner process's, except from the histories that it was never checked on.

    A history is *new* if none of its rows is in the checked region, and *short* if it has fewer rows than any checked
    one. An exact law takes a history that is either, and any other law one that is both.

    Args:
        law: the equations.
        checked: where the held-out forecasts began.
        fewest_rows: of their histories.
        is_exact: the law leaves nothing to explain but the sensors' noise.
        is_settled: it is exact, and no other terms would do as well.
    """

    def __init__(
        self, inner: Process, law: Process, checked: VisitedRegion, fewest_rows: int, is_exact: bool, is_settled: bool
    ) -> None:
        super().__init__(inner)
        self.law = law
        self.checked = checked
        self.fewest_rows = fewest_rows
        self.is_exact = is_exact
        self.is_settled = self.extrapolates = is_settled
        self.has_dynamics = True

    def context(self, gaps: bool) -> int:
        return max(self.inner.context(gaps), self.law.context(gaps))

    def _is_for_law(self, past: Tensor) -> Tensor:
        rows = ((~past.isnan()).any(2).cumsum(1) > 0).sum(1)
        is_short = rows < min(self.fewest_rows, self.law.context(False))
        compared = thin_to(past.flip(1).transpose(0, 1), COMPARED_ROWS)
        is_new = ~self.checked.contains(compared).any(0)
        return is_short | is_new if self.is_exact else is_short & is_new

    def filter_history(self, past: Tensor, controls: Tensor) -> Origin:
        """The state is the inner origin, and if the law takes any history, its origin and which it takes."""
        inner = self.inner.filter_history(past, controls)
        taken = self._is_for_law(past)
        if controls.isnan().any() or not taken.any():
            return Origin([inner, None, None])
        rows = self.law.context(True)
        return Origin([inner, self.law.filter_history(past[:, -rows:], controls[:, -rows:]), taken])

    def begin(self, origin: Origin, chains: int, controls: Tensor, rng: RandomSource | None) -> Chains:
        inner, law, taken = origin.state
        begun = self.inner.begin(inner, chains, controls, rng)
        if law is None:
            return begun
        source = rng and rng.spawn("law")
        both = [begun, self.law.begin(law, chains, controls, source)]
        return Chains(begun.size, both, parameters=_Handover(taken, source))

    def simulate(self, chains: Chains, controls: Tensor, rng: RandomSource | None) -> tuple[Chains, Tensor]:
        if not isinstance(chains.parameters, _Handover):
            return self.inner.simulate(chains, controls, rng)
        inner, pooled = self.inner.simulate(chains.state[0], controls, rng)
        law, lawful = self.law.simulate_observations(chains.state[1], controls, chains.parameters.rng)
        taken = per_chain(chains.parameters.taken, chains.size)
        assert law.left is not None
        left = torch.where(taken, law.left, 0 if inner.left is None else inner.left)
        return chains._replace(state=[inner, law], lead=inner.lead, left=left), pooled.where(
            ~taken[:, None, None], lawful
        )

    def select_dynamics(self) -> tuple[Process, list[str]]:
        if self.is_settled or not self.inner.has_dynamics:
            return self.law, ["sparse equations"]
        return self.inner.select_dynamics()

    def condition_on(self, data: Trajectories, conditioners: Mapping[str, Conditioner]) -> Process:
        later_half = data.states[len(data) // 2 :]
        law = condition_or_keep(self.law, data, "The law for new starts")
        return self.changed(
            inner=self.inner.condition_on(data, conditioners), law=law, checked=self.checked.extend(later_half)
        )

    def update_escape_bounds(self, data: Trajectories) -> Process:
        return self.changed(inner=self.inner.update_escape_bounds(data), law=self.law.update_escape_bounds(data))

    def describe(self) -> dict[str, object]:
        kind = "settled" if self.is_settled else "exact" if self.is_exact else "approximate"
        return {**self.inner.describe(), "new starts": f"{kind} sparse equations"}
