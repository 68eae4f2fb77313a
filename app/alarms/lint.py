"""A rule with a misspelt name would never fire, and nobody would know."""

from collections.abc import Iterator

from app.plant import Plant
from app.plant.blueprint import blueprints
from topics.plant_tables import suggestion


def unknown_names(plant: Plant) -> Iterator[str]:
    """Only warnings, since the topic may also carry the events of another plant file."""
    known = {
        "models": list(plant.models),
        "outputs": [output for model in plant.models.values() for output in model.outputs + model.inputs],
        "terms": [term for blueprint in blueprints(plant) for term in blueprint.dictionary.names],
    }
    for number, rule in enumerate(plant.alarms.rules, 1):
        for key, names in known.items():
            for name in getattr(rule, key) or ():
                if name not in names:
                    advice = suggestion(name, names)
                    yield f"alarm rule {number}: {name!r} is not among the plant file's {key}; {advice}"
