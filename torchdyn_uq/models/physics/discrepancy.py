"""What the equations lack, as a function of the standardised states and inputs z."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from ...data.trajectories import thin_to
from ...gp.features import KernelFeatures, farthest_points, pilot_gp
from ...support.module import Float64Module, call_network

#: The kernel, the lengthscale and the number of centres of the GPs on one input: a smooth one, and one for corners.
SMOOTH = "matern52", 2.0, 10
ROUGH = "matern32", 0.3, 36
#: The same for the GP on all the inputs together.
JOINT = "matern52", 2.0, 48
#: With more inputs than this, there is no rough GP.
FEW_INPUTS = 5
#: Centres reach beyond the data by this share of its range.
MARGIN = 0.1


class SumOfGPs(Float64Module, tag="sum_of_gps"):
    """δ(z) = φ(z) w for each equation, where φ is a constant, z itself, and the features of some sparse GPs.

    The weights of each of those *groups* have a prior variance of their own in each equation. The evidence switches
    most of them off, and so finds the inputs that δ depends on (Duvenaud et al., "Additive Gaussian processes", 2011).

    Beyond the training range, each GP keeps its value at the edge. One that fell back to zero would stop making up
    for a parameter, and the field would jump.

    Args:
        box: (2, input) that range.
        reads: for each GP, the inputs that it reads.
    """

    box: Tensor

    def __init__(self, box: Tensor, parts: Sequence[KernelFeatures], reads: Sequence[tuple[int, ...]]) -> None:
        super().__init__()
        self.inputs = box.shape[1]
        self.hold(box=box)
        self.gps: Any = nn.ModuleList(parts)
        self.reads = list(reads)
        self.sizes = [1] * (1 + self.inputs) + [part.size for part in parts]
        self.size = sum(self.sizes)

    @property
    def parts(self) -> list[KernelFeatures]:
        """The GPs."""
        return list(self.gps)

    @classmethod
    def additive(cls, z: Tensor) -> Self:
        """A GP on each input alone, and one on all of them, for training inputs (point, input)."""
        inputs = z.shape[1]
        eye = torch.eye(inputs, dtype=z.dtype, device=z.device)
        lowest, highest = z.aminmax(dim=0)
        moving = (highest > lowest).nonzero()[:, 0].tolist()
        parts = []
        reads: list[tuple[int, ...]] = []
        for kernel, lengthscale, size in (SMOOTH, ROUGH) if inputs <= FEW_INPUTS else (SMOOTH,):
            shares = torch.linspace(-MARGIN, 1 + MARGIN, size, dtype=z.dtype, device=z.device)
            points = lowest.lerp(highest, shares[:, None])
            parts += [KernelFeatures.at(points, kernel, eye[:, k, None] / lengthscale) for k in moving]
            reads += [(k,) for k in moving]
        if len(moving) > 1:
            kernel, lengthscale, size = JOINT
            parts.append(KernelFeatures.at(farthest_points(thin_to(z, 4000), size), kernel, eye / lengthscale))
            reads.append(tuple(moving))
        return cls(torch.stack([lowest, highest]), parts, reads)

    @classmethod
    def with_kernel(cls, z: Tensor, errors: Tensor, kernel: nn.Module) -> Self:
        """One GP with the user's kernel, whose hyperparameters are fitted to the equations' errors at z."""
        pilot = pilot_gp(z, errors, kernel=kernel)
        part = KernelFeatures.like(pilot, farthest_points(thin_to(z, 4000), 2 * JOINT[2]))
        return cls(torch.stack(z.aminmax(dim=0)), [part], [tuple(range(z.shape[1]))])

    def groups(self, device: torch.device) -> Tensor:
        """(feature,) the number of each feature's group."""
        return torch.tensor([k for k, size in enumerate(self.sizes) for _ in range(size)], device=device)

    def inputs_of(self, groups: Sequence[int]) -> list[int]:
        """The inputs that some groups read."""
        reads = [(), *((k,) for k in range(self.inputs)), *self.reads]
        return sorted({k for group in groups for k in reads[group]})

    def prune(self, used: Tensor) -> tuple[Self, Tensor]:
        """Drop the GPs that have no `used` feature, (feature,), and say which features are left."""
        wanted = [k <= self.inputs or bool(part.any()) for k, part in enumerate(used.split(self.sizes))]
        kept = [k for k in range(len(self.gps)) if wanted[1 + self.inputs + k]]
        smaller = type(self)(self.box, [self.gps[k] for k in kept], [self.reads[k] for k in kept])
        return smaller, torch.tensor(wanted, device=used.device)[self.groups(used.device)]

    def features(self, z: Tensor) -> Tensor:
        """(..., feature) φ."""
        inside = z.clamp(self.box[0], self.box[1])
        return torch.cat([nn.functional.pad(z, (1, 0), value=1.0), *(gp(inside) @ gp.whitening for gp in self.gps)], -1)

    def coefficients(self, weights: Tensor) -> Tensor:
        """Weights (draw, equation, feature) as what `forward` takes, (draw, basis, equation)."""
        linear, *others = weights.split([1 + self.inputs, *(gp.size for gp in self.gps)], -1)
        return torch.cat([linear, *(w @ gp.whitening.mT for w, gp in zip(others, self.gps, strict=True))], -1).mT

    def forward(self, z: Tensor, coefficients: Tensor) -> Tensor:
        """(draw, point, equation) δ at z (draw, point, input)."""
        constant, linear, *others = coefficients.split([1, self.inputs, *(len(gp.centres) for gp in self.gps)], 1)
        total = constant + z @ linear
        inside = z.clamp(self.box[0], self.box[1])
        for gp, part in zip(self.gps, others, strict=True):
            total = total + gp.sums(inside, part)
        return total


class NetworkDiscrepancy(Float64Module, tag="network_discrepancy"):
    """δ(z) = unit · network(z). Its weights are trained, and not drawn.

    Args:
        unit: (equation,) the size that δ is expected to have.
    """

    unit: Tensor
    size = 0

    def __init__(self, discrepancy: nn.Module, unit: Tensor) -> None:
        super().__init__()
        self.discrepancy = discrepancy
        self.hold(unit=unit)

    def forward(self, z: Tensor, coefficients: Tensor | None = None) -> Tensor:
        """(..., equation) δ."""
        return self.unit * call_network(self.discrepancy, z.flatten(0, -2)).unflatten(0, z.shape[:-1])
