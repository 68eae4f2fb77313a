"""The records of the support-changes and models topics."""

from typing import Any

from app.pipeline.plain_equation import Scaling, curve_channel, plain_equation
from app.plant.blueprint import Blueprint
from brsl_engine.results import INITIAL, Change, Coefficient, CurveCoefficient, Equation, OutputEquation


def change_record(blueprint: Blueprint, unit: str, change: Change) -> dict[str, Any]:
    period_ms = blueprint.spec.period_ms
    ts = int(change.stamp) * period_ms
    record = {
        "id": f"{blueprint.name}/{unit}/{ts}/{change.output}",
        "model": blueprint.name,
        "unit": unit,
        "ts": ts,
        "kind": change.kind,
        "output": change.output,
        # A model fitted on other times may remember an onset that this unit has not reached.
        "onset_ts": min(int(change.onset) * period_ms, ts),
        "added": [term_record(term) for term in change.added],
        "removed": [term_record(term) for term in change.removed],
        "support": list(change.support),
        "size": float(change.size),
        "summary": summarise(change),
    }
    return record | {"refined": True} if change.refined else record


def term_record(term: Coefficient) -> dict[str, Any]:
    return {"term": term.term, "coefficient": float(term.coefficient), "sd": float(term.sd)}


def summarise(change: Change) -> str:
    if change.kind == INITIAL:
        return f"{change.output} depends on {in_words(list(change.support)) or 'none of the terms'}"
    added, removed = (in_words([each.term for each in terms]) for terms in (change.added, change.removed))
    if not added:
        return f"{change.output} no longer depends on {removed}"
    return f"{change.output} now depends on {added}" + (f", and no longer on {removed}" if removed else "")


def in_words(terms: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(terms[:-1]), *terms[-1:]]))


def model_record(blueprint: Blueprint, unit: str, ts: int, equation: Equation) -> dict[str, Any]:
    outputs = {fit.output: output_record(fit, blueprint.scaling) for fit in equation.outputs}
    record = {"model": blueprint.name, "unit": unit, "ts": ts, "rows": int(equation.rows), "outputs": outputs}
    if blueprint.scaling:
        record["scaling"] = blueprint.scaling
    return record


def output_record(fit: OutputEquation, scaling: Scaling) -> dict[str, Any]:
    record = {
        "intercept": float(fit.intercept),
        "noise_sd": float(fit.noise_sd),
        "terms": {t.term: {"coefficient": float(t.coefficient), "sd": float(t.sd)} for t in fit.terms},
        "equation": str(fit),
    }
    if scaling:
        record["plain_equation"] = plain_equation(fit, scaling)
    if curves := {t.term: curve_record(t, scaling) for t in fit.terms if isinstance(t, CurveCoefficient)}:
        record["curves"] = curves
    return record


def curve_record(curve: CurveCoefficient, scaling: Scaling) -> dict[str, list[float]]:
    own = scaling.get(curve_channel(curve.term), {"nominal": 0.0, "scale": 1.0})
    return {"x": [own["nominal"] + own["scale"] * x for x in curve.x], "y": list(curve.y)}
