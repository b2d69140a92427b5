"""The rows that a model keeps, so that it can be conditioned on them together with later ones."""

from dataclasses import replace

import torch
from torch import Tensor

from ..data.trajectories import Layout, Trajectories
from ..selection.monitor import Monitor
from ..support.module import Float64Module

#: Training data with more values than this is not kept.
MOST_VALUES = 2**22


class Recent(Float64Module, tag="recent"):
    """The latest rows of each trajectory, and what `update` has found in them.

    Args:
        states, controls, lengths: as in `Trajectories`.
        most: how many rows are kept.
        pending: for each trajectory, how many of its last rows have not yet been scored or conditioned on.
        fitted: how many rows the model was fitted to; or 0 if they were not all kept, so that it cannot be conditioned.
        later: how many rows have come since.
        due: why a fresh fit is due, or "".
        numbers: (time,) as in `Trajectories`; or None to count each trajectory from 0. They stay on the CPU.
    """

    states: Tensor
    controls: Tensor

    def __init__(
        self,
        states: Tensor,
        controls: Tensor,
        lengths: tuple[int, ...],
        most: int,
        pending: tuple[int, ...],
        monitor: Monitor,
        fitted: int,
        later: int = 0,
        due: str = "",
        numbers: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.lengths = lengths
        self.most = most
        self.pending = pending
        self.monitor = monitor
        self.fitted = fitted
        self.later = later
        self.due = due
        self.numbers = numbers
        self.hold(states=states, controls=controls)

    @classmethod
    def of(cls, data: Trajectories, horizon: int, *, whole: bool) -> "Recent":
        """Keep some rows, with room for as many again. `whole` says that they are all the training rows."""
        states, controls = data.states.clone(), data.controls.clone()
        monitor = Monitor.empty(horizon, states)
        counts = data.lengths, 2 * len(data), (0,) * len(data.lengths)
        return cls(states, controls, *counts, monitor, whole * len(data), numbers=data.given_numbers)

    def rows(self, layout: Layout, ids: tuple[object, ...] | None) -> Trajectories:
        """As models take them."""
        return Trajectories(self.states, self.controls, self.lengths, layout, ids=ids, given_numbers=self.numbers)

    def append(self, tails: dict[int, tuple[Tensor, Tensor]], *, timed: bool) -> "Recent":
        """Append new states to some trajectories, by number. Their controls begin with that of the old last row."""
        states = list(self.states.split(list(self.lengths)))
        controls = list(self.controls.split(list(self.lengths)))
        numbers = [] if self.numbers is None else list(self.numbers.split(list(self.lengths)))
        pending = list(self.pending)
        for number, (new_states, new_controls) in tails.items():
            states[number] = torch.cat([states[number], new_states])
            controls[number] = torch.cat([controls[number][:-1], new_controls])
            pending[number] += len(new_states)
            if numbers:
                steps = new_controls[:-1, -1].cpu() if timed else torch.ones(len(new_states), dtype=torch.long)
                following = numbers[number][-1] + steps.cumsum(0)
                numbers[number] = torch.cat([numbers[number], following])
        later = self.later + sum(pending) - sum(self.pending)
        rows = {"states": torch.cat(states), "controls": torch.cat(controls), "lengths": tuple(map(len, states))}
        return self.changed(
            **rows, pending=tuple(pending), later=later, numbers=torch.cat(numbers) if numbers else None
        )

    def drop_oldest(self, data: Trajectories) -> tuple["Recent", Trajectories]:
        """Drop the oldest of its rows, `data`, and leave none pending. Series with ids give up equal shares.

        Empty rows do not count, so that an outage pushes no reading out. One of over `most` rows is cut to that length.
        """
        is_read = ~data.states.isnan().all(1)
        counts = torch.zeros_like(data.owners[: len(data.lengths)]).index_add(0, data.owners, is_read.long())
        later = is_read.flip(0).cumsum(0).flip(0)
        if data.ids is None:
            room = torch.full_like(later, self.most)
        else:
            later = later - (counts.sum() - counts.cumsum(0))[data.owners]
            room = (counts.double() * min(1.0, self.most / max(1, int(counts.sum())))).round().clamp_min(1)[data.owners]
        places = torch.arange(len(data), device=is_read.device)
        since_read = places - (places * is_read).cummax(0).values
        is_kept = ((later - is_read.long() < room) & (since_read <= self.most)) | (data.remaining == 0) * bool(data.ids)
        lengths = tuple(data.owners[is_kept].unique_consecutive(return_counts=True)[1].tolist())
        states, controls, numbers = data.states[is_kept], data.controls[is_kept], data.numbers[is_kept.cpu()]
        kept = replace(data, states=states, controls=controls, lengths=lengths, given_numbers=numbers)
        rows = {"states": states, "controls": controls, "lengths": lengths, "numbers": numbers}
        return self.changed(**rows, pending=(0,) * len(lengths)), kept
