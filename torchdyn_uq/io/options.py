"""The arguments of `read`, as one object."""

from collections.abc import Sequence
from dataclasses import dataclass

from .known import Known, Name


@dataclass(frozen=True)
class Options:
    """The arguments of `read`, and what is `known` from the model that the file is for."""

    variables: Sequence[str] = ()
    columns: Sequence[Name] | None = None
    time_column: Name | None = None
    controls: Sequence[Name] = ()
    time_axis: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    date_format: str | None = None
    id_column: Name | None = None
    covariates: Sequence[Name] = ()
    known: Known = Known()

    def expected_names(self, width: int) -> tuple[Name, ...]:
        """List the names that a header of so many cells must have. A number that could be a position is not one."""
        given = [name for name in self.columns or () if not (str(name).isdecimal() and int(name) < width)]
        return self.known.names or tuple(given)
