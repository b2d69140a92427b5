"""The search among libraries: polynomials first, and then others where the evidence calls for them."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...flows.latent import MOST_WEIGHTS
from ...flows.learning import Estimate, Observations
from ...flows.noise_free import refine_substeps
from ...gp.encoding import Encoding
from ...support.errors import NumericalError
from .fitting import SparseEstimate, SparseFit
from .library import Library
from .ordinary_terms import Term, as_features, ordinary_terms


@dataclass(frozen=True)
class LibraryTuning:
    """How far the search goes.

    The values were set by trial, on the series of docs/results.md.

    Attributes:
        passes, later_passes: the most passes of a library's fit from the dense one, and from another library's.
        noisy_evidence: process noise is kept only if it gains this many nats of evidence.
        margin: a library replaces a simpler one only if it gains this many.
        clear_margin: what ordinary terms must gain unless they make the equations shorter, since a sine can mimic a
            cubic. In units with an offset they always must: one could stand in for a constant and a linear term.
        far_from_zero: an input whose mean is so many standard deviations from zero may be in units with an offset.
        most_terms: with ordinary terms, an equation has no more than so many on average. Where a pass goes astray, the
            search would otherwise take in hundreds.
        splits: how often the cells of the ordinary terms' widths are split, at the most.
    """

    passes: int = 20
    later_passes: int = 8
    noisy_evidence: float = 8.0
    margin: float = 1.0
    clear_margin: float = 15.0
    far_from_zero: float = 3.0
    most_terms: int = 8
    splits: int = 7


SEARCH = LibraryTuning()


@dataclass(frozen=True, eq=False)
class Found:
    """The likeliest equations of one library.

    Attributes:
        loose, exact: the fit with process noise, and the one without if that is as good.
        terms: the library's ordinary terms, which come last in it.
    """

    library: Library
    loose: SparseEstimate
    exact: SparseEstimate | None
    terms: Sequence[Term] = ()

    @property
    def best(self) -> SparseEstimate:
        """The fit to use."""
        return self.exact or self.loose

    @property
    def evidence(self) -> float:
        """The log of the evidence times the prior, with a price on process noise."""
        return self.best.fit.evidence - SEARCH.noisy_evidence * (self.exact is None)

    def among(self, coefficients: Sequence[int]) -> list[Term]:
        """List the ordinary terms that some coefficients belong to."""
        size, states = self.library.units.shape
        rows = {number // states for number in coefficients}
        return [term for row, term in enumerate(self.terms, size - len(self.terms)) if row in rows]


@dataclass(frozen=True, eq=False)
class LibrarySearch:
    """The search on some rows.

    Attributes:
        dense: the fit in which every monomial takes part.
        fixed_measurement: the measurement noise is known.
    """

    encoding: Encoding
    observed: Observations
    dense: Estimate
    fixed_measurement: bool

    @property
    def _inputs(self) -> Tensor:
        """The standardised states and controls."""
        return torch.cat([self.dense.states, self.observed.controls], 1)[
            :, : self.dense.field.features.polynomial.inputs
        ]

    def _library(self, fit: Estimate, origin: Tensor | None, terms: Sequence[Term] = ()) -> Library:
        is_linked = ~self.observed.starts[1:]
        return Library.of(fit.field, self.encoding, self._inputs, is_linked, origin, terms)

    def _problem(self, library: Library) -> SparseFit:
        largest = SEARCH.most_terms * library.units.shape[1] if library.families else math.inf
        return SparseFit(library, self.observed, self.fixed_measurement, largest)

    def _converge(
        self, library: Library, fit: Estimate, subset: tuple[int, ...] | None, terms: Sequence[Term] = ()
    ) -> Found:
        problem = self._problem(library)
        passes = SEARCH.passes if subset is None else SEARCH.later_passes
        loose = problem.iterate_to_convergence(replace(fit, evidence=-math.inf), subset, passes)
        exact = problem.without_process_noise(loose)
        is_exact = exact is not None and exact.fit.evidence >= loose.fit.evidence - SEARCH.noisy_evidence
        return Found(library, loose, exact if is_exact else None, terms)

    def polynomials(self) -> Found:
        """Search the monomials in the user's own units, and then about the mean of any input that is far from zero."""
        dense = self.dense
        library = self._library(dense, None)
        noise = self._problem(library).floor_variances(dense.noise)
        field = refine_substeps(dense.field, dense.states, self.observed.controls, float(noise[0].min().sqrt()))
        start = replace(dense, field=field, noise=noise)
        found = self._converge(library, start, None)
        centre, scale = (part[: self._inputs.shape[1]] for part in (self.encoding.centre, self.encoding.scale))
        is_far = centre.abs() > SEARCH.far_from_zero * scale
        if not is_far.any():
            return found
        with suppress(NumericalError):
            library = self._library(start, centre * is_far)
            first = self._problem(library).step(found.loose.fit, None, widely=True)[0]
            if first.fit.evidence < found.loose.fit.evidence:
                return found
            centred = self._converge(library, start, None)
            return centred if centred.evidence > found.evidence + SEARCH.margin else found
        return found

    def _with_terms(self, found: Found, terms: Sequence[Term]) -> tuple[Library, Estimate, tuple[int, ...]]:
        """Restate a fit in a library with other ordinary terms. They must include those that it uses."""
        fit, subset, _ = found.loose
        states = fit.states.shape[1]
        shared = len(fit.field.weights) - len(found.terms)
        places = {term.formula(): row for row, term in enumerate(terms, shared)}
        rows = dict(enumerate([*range(shared), *(places.get(term.formula()) for term in found.terms)]))
        moved = {old: new for old, new in rows.items() if new is not None}
        weights = fit.field.weights.new_zeros(shared + len(terms), states)
        weights[list(moved.values())] = fit.field.weights[list(moved)]
        features = fit.field.features.changed(elementary=as_features(terms, self.encoding, self._inputs.shape[1]))
        fit = replace(fit, field=fit.field.changed(features=features, weights=weights))
        kept = sorted(moved[k // states] * states + k % states for k in subset if k // states in moved)
        return self._library(fit, found.library.origin, terms), fit, tuple(kept)

    def _restated(self, found: Found, terms: Sequence[Term]) -> Found:
        return self._converge(*self._with_terms(found, terms), terms)

    def _likely_terms(self, found: Found) -> list[Term]:
        """List the ordinary terms that any likely subset has."""
        return found.among([*found.loose.subset, *found.best.posterior().subsets.unique().tolist()])

    def _refine_widths(self, found: Found) -> Found:
        """Split the cells of the terms in use while that pays, and drop the terms that no likely subset has."""
        for _ in range(SEARCH.splits):
            used = found.among(found.best.subset)
            terms = [part for term in self._likely_terms(found) for part in (term.split() if term in used else [term])]
            finer = self._restated(found, terms)
            # Each part of a cell has less of the prior, so a split that finds nothing better loses. Beside process
            # noise, a small gain makes no difference.
            least_gain = SEARCH.noisy_evidence if finer.exact is None else 0.0
            if finer.evidence < found.evidence + least_gain or all(len(term.split()) == 1 for term in used):
                return finer
            found = finer
        return found

    def beyond_polynomials(self, plain: Found) -> Found:
        """Add the ordinary terms to a library, if the evidence is then better."""
        size, states = plain.library.units.shape
        inputs = torch.cat([plain.best.fit.states, self._inputs[:, states:]], 1)
        terms = ordinary_terms(inputs, self.encoding, MOST_WEIGHTS // states - size)
        if not terms:
            return plain
        with suppress(NumericalError):
            library, fit, subset = self._with_terms(plain, terms)
            first = self._problem(library).step(fit, subset, widely=True)[0]
            if max(first.subset, default=0) < size * states:
                return plain
            found = self._refine_widths(self._converge(library, first.fit, first.subset, terms))
            is_shorter = len(found.best.subset) < len(plain.best.subset) and plain.library.origin is None
            margin = SEARCH.margin if is_shorter else SEARCH.clear_margin
            if found.among(found.best.subset) and found.evidence > plain.evidence + margin:
                return found
        return plain
