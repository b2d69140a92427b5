"""A vector field that is linear in some features, and the time step that it defines."""

from typing import Any

import torch
from torch import Tensor

from ..support.integrate import rk4_adjoint, unit_flow
from ..support.lanes import scratch
from ..support.module import Float64Module
from ..support.operators import as_array, is_traced, needs_gradient, operator
from . import loops, polynomial_loops
from .elementary import loop_parts
from .features import Features, Monomials
from .fused_flow import can_fuse, fused_flow, with_one
from .operators import FAMILIES, kernel_code


def _slope(features: Features, x: Tensor, control: Tensor, lengths: Tensor | None, coefficients: Tensor) -> Tensor:
    slope = features.basis(torch.cat([x, control], -1) if control.shape[-1] else x) @ coefficients
    return slope if lengths is None else slope * lengths


def _loop_inputs(x: Tensor, control: Tensor, lengths: Tensor | None) -> tuple[Any, Any]:
    """Lay out the points and the steps' lengths as the loops take them."""
    inputs = with_one(x, control).flatten(0, -2)
    return as_array(inputs), as_array(x.new_ones(1) if lengths is None else lengths.flatten())


def _polynomial_arguments(
    features: Features, x: Tensor, control: Tensor, lengths: Tensor | None, coefficients: Tensor, substeps: int
) -> tuple[Any, ...] | None:
    """Lay out a flow as `polynomial_loops` takes it, if it is that of a polynomial."""
    if not substeps or not features.is_polynomial or not isinstance(features.polynomial, Monomials):
        return None
    factors = features.polynomial.factors
    inputs, steps = _loop_inputs(x, control, lengths)
    by_group = as_array(coefficients).reshape(-1, *coefficients.shape[-2:])
    room = polynomial_loops.room_for(inputs.shape[1], factors.shape[1], x.shape[-1], substeps)
    return inputs, steps, as_array(factors), by_group, room


def _compiled_flow(
    features: Features, x: Tensor, control: Tensor, lengths: Tensor | None, coefficients: Tensor, substeps: int
) -> Tensor | None:
    out = x.new_empty(x.shape[:-1].numel(), x.shape[-1])
    if arguments := _polynomial_arguments(features, x, control, lengths, coefficients, substeps):
        polynomial_loops.flow(*arguments, out.numpy())
        return out.view(x.shape)
    gp = features.gp
    if features.user is not None or not isinstance(features.polynomial, Monomials):
        return None
    if gp is None:
        kernel = as_array(x.new_empty(0, 0)), as_array(x.new_empty(0)), 0
    elif gp.is_plain:
        factor = FAMILIES[gp.name]
        kernel = as_array(gp.centres.mT) * factor, as_array(gp.projection) * factor, kernel_code(gp.name, gp.product)
    else:
        return None
    rows = as_array(coefficients.mT).reshape(-1, coefficients.shape[-1], coefficients.shape[-2])
    terms = as_array(features.polynomial.factors), loop_parts(features.elementary)
    loops.flow(*_loop_inputs(x, control, lengths), *terms, *kernel, rows, substeps, out.numpy())
    return out.view(x.shape)


@operator(_compiled_flow)
def flow(
    features: Features, x: Tensor, control: Tensor, lengths: Tensor | None, coefficients: Tensor, substeps: int
) -> Tensor:
    """Integrate dx/dt = lengths · basis(x, control) @ coefficients for one unit of time; with no substeps, return it.

    Args:
        x, control, lengths: ([draw,] point, ·). `lengths` has one column, or is None for 1.
        coefficients: ([draw,] basis, state).
    """
    if not substeps:
        return _slope(features, x, control, lengths, coefficients)
    is_tracked = is_traced() or needs_gradient(x, control, lengths, coefficients)
    if not is_tracked and can_fuse(features, x.shape[:-1].numel()):
        return fused_flow(features, x, control, lengths, coefficients, substeps)
    return unit_flow(lambda state: _slope(features, state, control, lengths, coefficients), x, substeps)


def _compiled_linearisation(
    field: "VectorField", x: Tensor, control: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor, Tensor] | None:
    arguments = _polynomial_arguments(field.features, x, *field._split(control), weights, field.substeps)
    if arguments is None:
        return None
    points, size = x.shape
    ahead = x.new_empty(points, size)
    out = x.new_empty(points, size * (size + weights.numel()))
    more_room = scratch(4, size, size), scratch(out.shape[1])
    polynomial_loops.derivatives(*arguments, more_room, ahead.numpy(), out.numpy())
    along_state, along_weights = out.tensor_split([size * size], 1)
    return ahead, along_state.unflatten(1, (size, -1)), along_weights.unflatten(1, (size, -1))


@operator(_compiled_linearisation)
def _linearisation(field: "VectorField", x: Tensor, control: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`VectorField.linearise`, by going back through the stages of the step."""
    used = field.with_parts(weights=weights).without_unused_terms()
    coefficients = used.coefficients()
    stages = []

    def recorded_slope(state: Tensor) -> Tensor:
        stages.append(state)
        return used.basis(state, control) @ coefficients

    ahead = unit_flow(recorded_slope, x, field.substeps) if field.substeps else recorded_slope(x)
    controls = control.repeat(len(stages), 1)
    with torch.enable_grad():
        points = torch.cat(stages).requires_grad_()
        basis = used.basis(points, controls)
        totals = basis.sum(0) @ coefficients
        rows = [torch.autograd.grad(total, points, retain_graph=True)[0] for total in totals]
    basis = basis if used.features is field.features else field.basis(points.detach(), controls)
    jacobians = torch.stack(rows, 1).unflatten(0, (len(stages), -1))
    if field.substeps:
        along_state, along_slopes = rk4_adjoint(jacobians, 1 / field.substeps)
    else:
        along_slopes = torch.eye(x.shape[1], dtype=x.dtype, device=x.device).expand_as(jacobians)
        along_state = jacobians[0] + field.increment * along_slopes[0]
        ahead = x + ahead if field.increment else ahead
    regressors = field.features.whitened(basis.detach()).unflatten(0, (len(stages), -1))
    return ahead, along_state, torch.einsum("snab,snf->nafb", along_slopes, regressors).flatten(2)


class VectorField(Float64Module, tag="vector_field"):
    """g(x, u) = φ(x, u) w for a standardised state x and controls u, and one time step of it.

    The step is the flow of dx/dt = g for one unit of time. With no substeps it is the map x + g, or g itself.

    Args:
        weights: (feature, state).
        substeps: Runge-Kutta steps for each time step.
        increment: with no substeps, whether g is added to the state or replaces it.
        timed: the controls' last column is the length of the step, and no input.
    """

    weights: Tensor

    def __init__(
        self, features: Features, weights: Tensor, substeps: int, increment: bool = True, timed: bool = False
    ) -> None:
        super().__init__()
        self.features = features
        self.substeps = substeps
        self.increment = increment
        self.timed = timed
        self.hold(weights=weights)

    @classmethod
    def zero(cls, features: Features, like: Tensor, substeps: int, **settings: bool) -> "VectorField":
        """The field whose weights are zero, for states like these."""
        return cls(features, like.new_zeros(features.size, like.shape[-1]), substeps, **settings)

    @classmethod
    def polynomial(cls, x: Tensor, control: Tensor, degree: int, substeps: int, timed: bool = False) -> "VectorField":
        """Build a zero field with all the monomials of such states and controls, up to a degree."""
        inputs = x.shape[-1] + control.shape[-1] - timed
        return cls.zero(Features(Monomials.up_to(degree, inputs, x.device)), x, substeps, timed=timed)

    @property
    def degree(self) -> int:
        """The degree of its polynomial; −1 for none."""
        assert isinstance(self.features.polynomial, Monomials)
        return self.features.polynomial.degree

    @property
    def vector(self) -> Tensor:
        """The weights, flat."""
        return self.weights.flatten()

    def with_vector(self, vector: Tensor) -> "VectorField":
        """The inverse of `vector`."""
        return self.with_parts(weights=vector.view_as(self.weights))

    def without_unused_terms(self) -> "VectorField":
        """The same field, without the elementary features that have no weight. A search tries hundreds at once."""
        features = self.features
        if features.elementary is None:
            return self
        before, own, after = self.weights.tensor_split(
            [features.parametric - features.elementary.size, features.parametric]
        )
        used = own.any(1).nonzero()[:, 0]
        fewer = features.changed(elementary=features.elementary.only(used) if len(used) else None)
        return self.changed(features=fewer, weights=torch.cat([before, own[used], after]))

    def coefficients(self, weights: Tensor | None = None) -> Tensor:
        """Its own weights, or some others (..., feature, state), as what multiplies the basis."""
        return self.features.coefficients(self.weights if weights is None else weights)

    def _split(self, control: Tensor) -> tuple[Tensor, Tensor | None]:
        """The controls proper, and the steps' lengths."""
        return (control[..., :-1], control[..., -1:]) if self.timed else (control, None)

    def basis(self, x: Tensor, control: Tensor) -> Tensor:
        """(point, basis), times each step's length."""
        control, lengths = self._split(control)
        basis = self.features.basis(torch.cat([x, control], -1))
        return basis if lengths is None else basis * lengths

    def regressors(self, x: Tensor, control: Tensor) -> Tensor:
        """(point, feature) what the weights multiply."""
        return self.features.whitened(self.basis(x, control))

    def slope(self, x: Tensor, control: Tensor, coefficients: Tensor) -> Tensor:
        """g, for each unit of time. The shapes are those of `flow`."""
        return flow(self.features, x, self._split(control)[0], None, coefficients, 0)

    def advance(self, x: Tensor, control: Tensor, coefficients: Tensor | None = None) -> Tensor:
        """The state one time step later. The shapes are those of `flow`, and the default is its own weights."""
        coefficients = self.coefficients() if coefficients is None else coefficients
        result = flow(self.features, x, *self._split(control), coefficients, self.substeps)
        return x + result if self.increment and not self.substeps else result

    def design(self, x: Tensor, control: Tensor) -> Tensor:
        """(point, state, weight) the derivatives of `advance` in `vector`."""
        return self.linearise(x, control)[2]

    def linearise(self, x: Tensor, control: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`advance`, and its derivatives in x, (point, state, state), and in `vector`, (point, state, weight)."""
        return _linearisation(self, x, control, self.weights)
