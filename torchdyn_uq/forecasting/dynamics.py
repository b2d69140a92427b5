"""The fitted dynamics, as a function that users can call, differentiate and compile."""

import copy
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..core.drawn_map import DrawnMap
from ..core.process import Chains
from ..gp.kernels import make_traceable
from ..gp.model import PPGP
from ..support.checks import as_tensor, require_memory
from ..support.errors import InputError, collecting
from ..support.module import Float64Module, evaluating
from ..support.random import RandomSource
from .histories import History, filter_histories, read_histories
from .record import Record

#: More draws than this are checked against the limit on memory. Making them takes about so many copies.
FEW_DRAWS = 200
COPIES = 4


def _count_values(function: DrawnMap) -> int:
    return sum(buffer.numel() for buffer in function.buffers())


class Dynamics(Float64Module):
    """Posterior draws of a model's map from one state to the next, x' = f(x, u), with no noise.

    `Forecaster.sample_dynamics` makes one. It is plain torch: it moves between devices, and `torch.func` and
    `torch.compile` take it. It is a copy, so nothing that happens to the model later changes it.

    With one lag and no hidden state, a state is an observation in the user's units. Otherwise it is the model's own,
    flat: `start` gives one, and `observe` reads one. A complex column counts as two, and a masked one is left out.

    Attributes:
        draws, states, controls: how many draws there are, and how many numbers are in a state and in a control.
        inputs: the names of the columns of u: the controls, and then the covariates of the row that the step ends on.
        dt: the time that one step takes.
        member: the name of the member that a pool answered with; None for any other model.

    Examples:
        >>> f = uq.BayesianDMD().fit(uq.systems.lorenz63(100)).sample_dynamics(100)
        >>> x = f.start()
        >>> for _ in range(10):
        ...     x = f(x)
        >>> f.observe(x).std(0).shape
        torch.Size([1, 3])
    """

    _anchor: Tensor
    _record: Record

    def __init__(self, record: Record, draws: int, seed: int | None, refuser: str | None) -> None:
        super().__init__()
        process, names = record.process.select_dynamics()
        layout = record.layout
        self.draws = draws
        self.controls = layout.num_controls
        self.inputs = layout.input_labels()
        self.dt = layout.dt or 1.0
        self.member = ", ".join(names) or None
        self._timed = layout.timed
        self._refuser = refuser
        # It only filters histories, and does so wherever the model was.
        self.__dict__["_record"] = copy.deepcopy(record.changed(process=process)).eval()
        self.register_buffer("_anchor", record.scale.new_zeros(0), persistent=False)

        rng = RandomSource(seed, record.scale.device)
        with torch.no_grad(), evaluating(process), collecting():
            example = self._plug_in_chains(None, None, None)
            draw = partial(self._record.process.sample_dynamics, example=example, controls=self.controls + self._timed)
            if draws > FEW_DRAWS:
                two, four = (_count_values(draw(few, rng.spawn("size"))) for few in (2, 4))
                size = COPIES * draws * max(1, (four - two) / 2)
                require_memory(size, f"Drawing the dynamics {draws:,} times", "Use fewer draws.", rng.device)
            drawn = draw(draws, rng)
        self.function: DrawnMap = copy.deepcopy(drawn).eval().requires_grad_(False)
        self.states = drawn.size
        make_traceable(self.function)
        for part in self.function.modules():
            if isinstance(part, PPGP):
                part.widen_networks()

    def extra_repr(self) -> str:
        member = "" if self.member is None else f", member={self.member!r}"
        return f"draws={self.draws}, states={self.states}, controls={self.controls}{member}"

    def __repr__(self) -> str:
        return f"Dynamics({self.extra_repr()})"

    def _tensor(self, name: str, values: Any) -> Tensor:
        if not isinstance(values, Tensor):
            return as_tensor(name, values).to(self._anchor.device)
        if values.is_complex():
            raise InputError(f"{name} must be real. Give each complex column as its real and its imaginary part.")
        if values.device != self._anchor.device:
            raise InputError(f"{name} is on {values.device} and the dynamics on {self._anchor.device}. Move one.")
        return values.double()

    def _states(self, x: Any) -> Tensor:
        x = self._tensor("x", x)
        if x.ndim not in (2, 3) or x.shape[-1] != self.states or (x.ndim == 3 and len(x) not in (1, self.draws)):
            raise InputError(
                f"x must have shape (point, {self.states}) or ({self.draws}, point, {self.states}); got "
                f"{tuple(x.shape)}. f.start(history) gives the state at the end of a history."
            )
        return x.expand(self.draws, -1, -1).contiguous()

    def _controls(self, u: Any, x: Tensor) -> Tensor:
        """(draw, point, control), and then the length of the step if the stamps were uneven."""
        if u is None and self.controls:
            raise InputError(f"The model was fitted with {self.controls} control(s). Pass u, as (point, control).")
        u = x.new_zeros(0) if u is None else self._tensor("u", u)
        u = u[None] if u.ndim == 0 else u
        wanted = (*x.shape[:2], self.controls)
        fits = u.ndim <= 3 and all(u.shape[-k] in (1, wanted[-k]) for k in range(1, u.ndim + 1))
        if u.shape[-1] != self.controls or not fits:
            raise InputError(f"u must have {self.controls} column(s) and broadcast to {wanted}; got {tuple(u.shape)}.")
        controls: Tensor = u.expand(wanted).contiguous()
        return nn.functional.pad(controls, (0, 1), value=1.0) if self._timed else controls

    def forward(self, x: Any, u: Any = None) -> Tensor:
        """Take one step of length `dt`.

        Args:
            x: (draw, point, state); or (point, state), which goes to every draw.
            u: the controls, which are held over the step. They broadcast to (draw, point, control).

        Returns:
            (draw, point, state) the next states.
        """
        x = self._states(x)
        return self.function(x, self._controls(u, x))

    def field(self, x: Any, u: Any = None) -> Tensor:
        """Evaluate the vector field of a model in continuous time.

        Returns:
            (draw, point, state) dx/dt in the data's unit of time.
        """
        x = self._states(x)
        return self.function.vector_field(x, self._controls(u, x)) / self.dt

    def observe(self, x: Any) -> Tensor:
        """Read the sensors at some states, without their noise.

        Returns:
            (draw, point, column) what the states show.
        """
        return self.function.observe(self._states(x))

    def start(self, history: Any = None, controls: Any = None, covariates: Any = None) -> Tensor:
        """Filter a history, by default the training data.

        Args:
            controls, covariates: beside the history, as `history_controls` and `history_covariates` are for a forecast.

        Returns:
            (draw, 1, state) the mean of the state at its end.
        """
        chains = self._plug_in_chains(history, controls, covariates)
        device = self._anchor.device
        function = self.function if device == self._record.scale.device else copy.deepcopy(self.function)
        state = function.to(self._record.scale.device).state_of(chains)
        return state.to(device).repeat(self.draws, 1, 1)

    def _plug_in_chains(self, history: Any, controls: Any, covariates: Any) -> Chains:
        record = self._record
        last: History = [*read_histories(record, history, controls, covariates).values()][-1]
        origin = filter_histories(record, [last], self._refuser, examine=False)[0]
        # Past controls that are unknown stand at the middle of their training range.
        held = last.rows.controls[None, -1:]
        if record.control_range is not None:
            middle = nn.functional.pad(record.control_range.mean(0), (0, int(self._timed)), value=1.0)
            held = torch.where(held.isnan(), middle, held)
        return record.process.begin(origin, 1, held, None)
