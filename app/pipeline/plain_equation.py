"""An equation in its channels' own units, where its terms see `(value - nominal) / scale`."""

import re
from collections.abc import Mapping

from brsl_engine.results import CurveCoefficient, OutputEquation

Scaling = Mapping[str, Mapping[str, float]]
READ = re.compile(r"(?<![\w.])(?<!\bd\()([^\W\d]\w*)(\[-\d+\])?(?![\w(])")


def curve_channel(term: str) -> str:
    return term.removeprefix("curve(").removesuffix(")").partition("[")[0]


def plain_equation(fit: OutputEquation, scaling: Scaling) -> str:
    """A plain channel's scaling goes into its coefficient and the intercept. Any other term spells it out."""

    def spelt_out(read: re.Match[str]) -> str:
        if read[1] not in scaling:
            return read[0]
        nominal, scale = scaling[read[1]]["nominal"], scaling[read[1]]["scale"]
        shifted = f"({read[0]} {'+' if nominal < 0 else '-'} {abs(nominal):.10g})" if nominal else read[0]
        return shifted if scale == 1 else f"({shifted}/{scale:.10g})"

    intercept, terms = fit.intercept, []
    for term in fit.terms:
        name, coefficient = term.term, term.coefficient
        if (read := READ.fullmatch(name)) and read[1] in scaling:
            coefficient /= scaling[read[1]]["scale"]
            intercept -= coefficient * scaling[read[1]]["nominal"]
        elif not isinstance(term, CurveCoefficient):
            name = READ.sub(spelt_out, name)
        terms.append(term._replace(term=name, coefficient=coefficient))
    # The intercept now cancels large nominal values, so it takes more digits than the scaled equation.
    return fit._replace(intercept=intercept, terms=tuple(terms)).written(digits=6)
