"""An equation in its channels' own units, where its terms see `(value - nominal) / scale`."""

import re
from collections.abc import Mapping
from functools import lru_cache

from brsl_engine.results import Coefficient, CurveCoefficient, OutputEquation

Scaling = Mapping[str, Mapping[str, float]]
READ = re.compile(r"(?<![\w.])(?<!\bd\()([^\W\d]\w*)(\[-\d+\])?(?![\w(])")
CACHED_TERMS = 4096


def curve_channel(term: str) -> str:
    return term.removeprefix("curve(").removesuffix(")").partition("[")[0]


def plain_equation(fit: OutputEquation, scaling: Scaling) -> str:
    """A plain channel's scaling goes into its coefficient and the intercept. Any other term spells it out."""
    intercept, terms = fit.intercept, []
    for term in fit.terms:
        name, coefficient, sd = term
        channels, is_plain = _channels_read(name)
        if is_plain and (own := scaling.get(channels[0])):
            coefficient /= own["scale"]
            intercept -= coefficient * own["nominal"]
        elif not isinstance(term, CurveCoefficient):
            scaled = [
                (each, scaling[each]["nominal"], scaling[each]["scale"])
                for each in channels
                if each in scaling
            ]
            name = _spelt_out(name, *scaled)
        terms.append(Coefficient(name, coefficient, sd))
    # The intercept now cancels large nominal values, so it takes more digits than the scaled equation.
    return OutputEquation(fit.output, intercept, fit.noise_sd, tuple(terms)).written(digits=6)


# Thousands of units publish the same few terms on the same row.
@lru_cache(maxsize=CACHED_TERMS)
def _channels_read(term: str) -> tuple[list[str], bool]:
    """And whether the term is no more than one channel."""
    return [read[1] for read in READ.finditer(term)], READ.fullmatch(term) is not None


@lru_cache(maxsize=CACHED_TERMS)
def _spelt_out(term: str, *scaled: tuple[str, float, float]) -> str:
    scaling = {channel: (nominal, scale) for channel, nominal, scale in scaled}

    def spelt_out(read: re.Match[str]) -> str:
        nominal, scale = scaling.get(read[1], (0, 1))
        shifted = f"({read[0]} {'+' if nominal < 0 else '-'} {abs(nominal):.10g})" if nominal else read[0]
        return shifted if scale == 1 else f"({shifted}/{scale:.10g})"

    return READ.sub(spelt_out, term)
