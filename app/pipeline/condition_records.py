"""The records of the conditions topic."""

from typing import Any

from app.plant.blueprint import Blueprint
from app.plant.tables import rate_channel
from brsl_engine import Condition, MovedTerm
from brsl_engine.monitoring.detector import CLEARED, DEVIATION, SILENT, STUCK

CLEARS = {
    DEVIATION: "no longer departs from its baseline",
    STUCK: "is no longer stuck",
    SILENT: "is no longer silent",
}
MOST_TERMS_TOLD = 3


def condition_record(blueprint: Blueprint, unit: str, condition: Condition) -> dict[str, Any]:
    period_ms, measure = blueprint.spec.period_ms, measure_of(blueprint, condition.channel)
    ts = condition.stamp * period_ms
    return {
        "id": f"{blueprint.name}/{unit}/{ts}/{condition.kind}/{condition.channel}",
        "model": blueprint.name,
        "unit": unit,
        "ts": ts,
        "kind": condition.kind,
        "state": condition.state,
        "channel": condition.channel,
        "onset_ts": min(condition.onset * period_ms, ts),
        "amount": condition.amount,
        "measure": measure,
        "terms": [term._asdict() for term in condition.terms],
        "summary": f"{condition.channel} {describe(condition, f' {measure}' if measure else '')}",
    }


def measure_of(blueprint: Blueprint, name: str) -> str | None:
    spec = blueprint.plant.channels.get(rate_channel(name) or name)
    measure = spec.measure if spec else None
    return f"{measure}/s" if measure and rate_channel(name) else measure


def describe(condition: Condition, measure: str) -> str:
    amount = condition.amount
    if condition.state == CLEARED:
        return CLEARS[condition.kind]
    if condition.kind == SILENT:
        return "has stopped giving good values"
    if condition.kind == STUCK:
        return f"is stuck at {amount:g}{measure}"
    level = "departs from its baseline"
    if amount:
        level = (
            f"is {float(f'{abs(amount):.2g}'):g}{measure} {'above' if amount > 0 else 'below'} its baseline"
        )
    return "; ".join([level, *map(describe_move, condition.terms[:MOST_TERMS_TOLD])])


def describe_move(term: MovedTerm) -> str:
    if not term.baseline:
        return f"it now depends on {term.term}"
    ratio = term.now / term.baseline
    if ratio < -0.3:
        return f"its gain on {term.term} has reversed"
    return f"its gain on {term.term} has {'risen' if ratio > 1 else 'fallen'} {abs(max(ratio, 0) - 1):.0%}"
