"""A doubt about a result, as a record. Only this file turns one into words."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pymc_npp.basics.types import Array

_MOST_SPANS_SHOWN = 4
_LARGEST_FIGURE = 1e99  # stands in for an infinite figure, or for NaN
_REPARAMETERIZE = (
    "Try another parameterization (non-centred random effects, ordered mixture components, "
    "standardized covariates) or tighter priors"
)
WORDS = {
    "tolerance": "The standard error of log C reaches {stderr:.2g} for {a0}, above the tolerance "
    "of {tolerance:.2g}, after {draws:,.0f} draws. Raise max_draws.",
    "overlap": "The draws overlap poorly with the target for {a0} (effective sample size "
    "{ess:.0f}), so the error there may be understated. Raise max_draws. {remedy}.",
    "heavy weights": "A few draws dominate the weights for {a0} (Pareto k {k:.2f}), so log C may "
    "be too low there. {remedy}.",
    "modes": "For a0 near {near:.2g} the target has at least {modes:.0f} separate modes or "
    "regions. Those found are counted, but any other makes log C too low. {remedy}.",
    "mixing": "The chains did not mix for {a0} (R-hat {rhat:.2f}), so part of the target may be "
    "missed, and log C biased near there. {remedy}.",
    "bridge": "The chains seem to miss part of the target for {a0}: the proposals contradict it, "
    "or overlap too little to clear its divergences. log C may be too low there. {remedy}.",
    "unsolved": "The equations that join the chains to the proposals did not converge for {a0}, so "
    "log C is in doubt there. {remedy}.",
    "sum of weights": "The weights sum to {total:.3g}, not 1 (standard error {stderr:.2g}), so "
    "part of the prior was missed, or it is not normalized; log C is in doubt, most of all for a0 "
    "near 0. {remedy}, or set a0_min.",
    "tails": "The tails of the power prior reach so far for {a0} that log C may be too low there, "
    "or C infinite. Raise a0_min, or give every parameter a proper prior.",
    "rounding": "The historical likelihood rounds to 0 over a part of the prior that matters for "
    "{a0}, so log C may be too low there. Write it on the log or logit scale, tighten the priors, "
    "or set a0_min above that range.",
    "shortening": "Shortening the mixture moved log C by up to {shift:.2g}, somewhere in {a0}. "
    "Merge similar sources.",
    "laplace": "Laplace's method, corrected, may miss log C by {miss:.2g} for {a0}, most of all "
    "where few sources count. Merge small or similar sources.",
    "few draws of a0": "log C may be off by {miss:.2g} for {a0}: the draws span [{first:.2g}, "
    "{last:.2g}], and {why} The default, method='reweight', covers every a0.",
    "mixing of a0": "The draws of a0 did not mix (R-hat {rhat:.2f}), so log C is in doubt for "
    "every a0. Sample longer, temper with tau, or use method='reweight'.",
    "precision": "The error of an estimate is {reached:.2g} posterior sds, above the precision "
    "of {wanted:.2g}. Raise max_draws, or for a random a0 fit C with a smaller tolerance.",
    "small pool": "The {draws:,.0f} draws are worth at most {ess:,.0f} independent ones, the "
    "effective size of the pool that they were taken from. ArviZ cannot see that, so its ESS is "
    "too high and its errors too small. Raise max_draws.",
    "failed trials": "{failed} of {trials} trials failed in {place}. The table leaves them out; "
    "with them the success rate lies in [{low:.3f}, {high:.3f}]. The commonest reason: {reason}",
    "short of events": "In {place}, {count:.0f} of {trials} trials never reached their events. "
    "They were analysed as they ended, and the table counts them. Plan more patients or more time.",
    "tie": "In {place}, outcomes with a chance of {chance:.3f} have a probability too close to "
    "the bound {bound} to call, so the rates may be off by that much. Move the bound a little, "
    "to one side of them.",
    "text": "{text}",  # as a file saved it
}


@dataclass(frozen=True)
class Finding:
    kind: str
    figures: Mapping[str, Any] = field(default_factory=dict)
    span: tuple[tuple[float, float], ...] = ()  # of each source's a0; empty if it holds for all
    place: str = ""  # the integral, or the scenario and analysis

    @classmethod
    def at(cls, kind: str, a0: Array | None = None, **figures: float) -> "Finding":
        """`a0` has a row for each value at which a check failed."""
        span = () if a0 is None else zip(a0.min(0).tolist(), a0.max(0).tolist(), strict=True)
        finite = {name: min(_LARGEST_FIGURE, float(value)) for name, value in figures.items()}
        return cls(kind, finite, tuple(span))

    def lies_below(self, least: float) -> bool:
        """Whether it concerns only a0 that are above 0, and below `least`."""
        return 0 < self._highest_a0() < least

    def __str__(self) -> str:
        words = WORDS[self.kind]
        if self.place and "{place}" not in words:
            words = "In {place}: " + words
        a0 = self._span_in_words()
        return words.format(**self.figures, a0=a0, place=self.place, remedy=_REPARAMETERIZE)

    def _highest_a0(self) -> float:
        return max((high for _, high in self.span), default=0)

    def _span_in_words(self) -> str:
        if len(self.span) > _MOST_SPANS_SHOWN:
            return f"a0 with entries up to {self._highest_a0():.2g}"
        ends = [(f"{low:.2g}", f"{high:.2g}") for low, high in self.span]
        spans = [low if low == high else f"[{low}, {high}]" for low, high in ends]
        is_one_point = all(low == high for low, high in ends)
        return f"a0 {'=' if is_one_point else 'in'} {' x '.join(spans)}"
