"""What every model of the DMD family says of its modes."""

from typing import TYPE_CHECKING, Any

import pandas as pd
from torch import Tensor

from ...forecasting.estimator import unfitted_copy
from ...forecasting.forecaster import Forecaster
from ...forecasting.out_of_core import Compression
from ...forecasting.record import record_of
from ...linear.svd import Rank
from ...support.checks import count, probability
from ...transforms.pod import Compressed
from .spectra import SPECTRUM_DRAWS, Modes, spectrum_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ModalForecaster(Forecaster):
    """A forecaster that has a spectrum."""

    def _sample_modes(self, n: int, seed: int | None) -> Modes:
        """Draw the modes from their posterior, or give the one estimate."""
        raise NotImplementedError

    def _compression(self, rank: Rank, *, centred: bool, inner_rank: Rank) -> Compression:
        return Compression(rank, centred, unfitted_copy(self, rank=inner_rank), Compressed)

    def _on_columns(self, values: Tensor) -> Tensor:
        """Turn (..., coordinate) values of the fitted transition into (..., column), if it was fitted in blocks."""
        process = record_of(self).process
        return values @ process.pod.basis.to(values.dtype) if isinstance(process, Compressed) else values

    def _spectrum_modes(self) -> Modes:
        return self._sample_modes(SPECTRUM_DRAWS, 0)

    def spectrum(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the modes by rising frequency. A conjugate pair of real data is one row.

        Args:
            level: of the intervals, which `OptDMD` and `BayesianDMD` have.

        Returns:
            `frequency`, in cycles for each unit of time; `growth_rate`, for each unit of time; and `amplitude`, at
            the first row, as the root of the sum of its squares in all the columns. A posterior gives its medians,
            and adds `_lower` and `_upper` for each.

        Examples:
            >>> wave = 3 * torch.sin(0.2 * torch.pi * torch.arange(50.0, dtype=torch.float64))
            >>> uq.HODMD(2).fit(wave).spectrum()[["frequency", "amplitude"]].round(3).to_numpy().tolist()
            [[0.1, 3.0]]
        """
        return spectrum_table(self._spectrum_modes(), record_of(self).layout.dt or 1.0, probability("level", level))

    def plot_eigenvalues(self, n: int = 300, *, ax: Any = None) -> "Figure":
        """Plot the one-step eigenvalues beside the unit circle. A posterior shows as a cloud of `n` draws.

        Returns:
            The figure.
        """
        from ... import plots

        return plots.eigenvalues(self._sample_modes(count("n", n), 0).rates.exp().squeeze(0), ax=ax)

    def plot_spectrum(self, level: float = 0.95, *, ax: Any = None) -> "Figure":
        """Plot the growth rates and the amplitudes of `spectrum` against frequency, with any intervals.

        Returns:
            The figure, with two axes.
        """
        from ... import plots

        return plots.spectrum(self.spectrum(level), ax=ax)
