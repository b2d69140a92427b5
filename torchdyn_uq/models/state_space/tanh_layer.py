"""A linear map plus a GP with the neural network kernel (Williams, 1998), in a few of its features.

Each feature is a tanh ridge along a direction. The directions play the part of a kernel's hyperparameters: fitting
them finds the few combinations of a state that its nonlinearity depends on.
"""

import torch
from torch import Tensor

from ...support.module import Float64Module


class TanhLayer(Float64Module, tag="ridges"):
    """f(z) = [1, z, tanh([1, z] @ directions)] @ weights, where z is the state and then the controls.

    Args:
        weights: (1 + input + ridge, output).
        directions: (1 + input, ridge).
    """

    weights: Tensor
    directions: Tensor

    def __init__(self, weights: Tensor, directions: Tensor) -> None:
        super().__init__()
        self.hold(weights=weights, directions=directions)
        self.terms, self.ridges = directions.shape

    @classmethod
    def linear(cls, weights: Tensor) -> "TanhLayer":
        """Build a layer with no ridges."""
        return cls(weights, weights.new_zeros(len(weights), 0))

    def with_ridges(self, directions: Tensor) -> "TanhLayer":
        """Add ridges whose weights are zero, which leaves the function as it is."""
        weights = torch.nn.functional.pad(self.weights, (0, 0, 0, directions.shape[1]))
        return TanhLayer(weights, torch.cat([self.directions, directions], 1))

    @property
    def vector(self) -> Tensor:
        """All its numbers, the weights first."""
        return torch.cat([self.weights.flatten(), self.directions.flatten()])

    def with_vector(self, vector: Tensor) -> "TanhLayer":
        """The inverse of `vector`."""
        size = self.weights.numel()
        return self.with_parts(
            weights=vector[:size].view_as(self.weights), directions=vector[size:].view_as(self.directions)
        )

    def basis(self, x: Tensor, control: Tensor) -> Tensor:
        """(point, 1 + input + ridge)."""
        z = torch.nn.functional.pad(torch.cat([x, control], -1) if control.shape[-1] else x, (1, 0), value=1.0)
        return torch.cat([z, (z @ self.directions).tanh()], -1) if self.directions.shape[1] else z

    def coefficients(self, weights: Tensor) -> Tensor:
        """As `VectorField.coefficients`: here the weights are those."""
        return weights

    def advance(self, x: Tensor, control: Tensor, coefficients: Tensor | None = None) -> Tensor:
        """([draw,] point, output), with its own weights or with (draw, ·, output) others."""
        return self.basis(x, control) @ (self.weights if coefficients is None else coefficients)

    def design(self, x: Tensor, control: Tensor) -> Tensor:
        """(point, output, number) the derivatives in `vector`."""
        basis = self.basis(x, control)
        outputs = self.weights.shape[1]
        design = basis.new_zeros(len(x), outputs, len(self.vector))
        outer, inner = design.split([self.weights.numel(), self.directions.numel()], 2)
        outer.unflatten(2, self.weights.shape).diagonal(0, 1, 3).copy_(basis[..., None])
        slopes = (1 - basis[:, None, self.terms :].square()) * self.weights[self.terms :].mT
        torch.mul(basis[:, None, : self.terms, None], slopes[:, :, None], out=inner.unflatten(2, self.directions.shape))
        return design
