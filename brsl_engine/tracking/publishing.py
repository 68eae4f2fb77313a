"""From the filters to the published equation, and to the weights behind the prediction."""

import math

from brsl_engine.learning.published import Published, Scaling
from brsl_engine.memory.recall import Recall
from brsl_engine.numerics.compiling import Floats, compiled
from brsl_engine.tracking.constants import CLEAR
from brsl_engine.tracking.filters import Bank
from brsl_engine.tracking.mixture import weigh


@compiled
def publish(
    published: Published,
    scaling: Scaling,
    level: Floats,
    sparse: Bank,
    recall: Recall,
    loss: Floats,
    weights: Floats,
) -> None:
    """A curve is published as if its column held its shape, and its effect is left in `recall`."""
    outputs, terms = published.support.shape
    for output in range(outputs):
        predictor, scale = published.predictor[output], scaling.scale[terms + output]
        _weigh_clear_filters(sparse, loss[output], output, weights)
        _publish_equation(published, scaling, level, sparse, output, weights)
        weigh(loss[output], len(weights), weights)
        for term in range(terms):
            predictor[term] = 0.0
        share = recall.share[output] = weights[-2] + weights[-1]
        predictor[terms] = scaling.centre[terms + output] + scale * (
            share * recall.weights[output, 0] + weights[-1] * recall.offset[output]
        )
        for i, term in enumerate(recall.terms[output]):
            predictor[term] = share * scale * recall.weights[output, i + 1] / scaling.scale[term]
            predictor[terms] -= predictor[term] * scaling.centre[term]
        _add_to_predictor(predictor, scaling, level, sparse, output, weights)


@compiled
def _weigh_clear_filters(bank: Bank, loss: Floats, output: int, weights: Floats) -> None:
    """A memory so short that it has lost sight of a coefficient may predict, but is no equation."""
    filters, slowest = len(bank.memories), bank.mean[output, 0]
    weigh(loss, filters, weights)
    total, fastest = 0.0, 0
    for member in range(filters):
        clear = True
        for i in range(1, bank.sizes[output] + 1):
            if slowest[i] ** 2 > CLEAR**2 * _variance(bank, output, 0, i):
                size = bank.mean[output, member, i] * math.copysign(1.0, slowest[i])
                clear &= size > CLEAR * math.sqrt(_variance(bank, output, member, i))
        weights[member] *= clear
        total += weights[member]
        fastest = member if clear else fastest
    for member in range(filters):
        weights[member] = weights[member] / total if total else member == fastest


@compiled
def _variance(bank: Bank, output: int, member: int, entry: int) -> float:
    return float(
        bank.innovation_variance[output, member] * abs(bank.covariance[output, member, entry, entry])
    )


@compiled
def _publish_equation(
    published: Published, scaling: Scaling, level: Floats, bank: Bank, output: int, weights: Floats
) -> None:
    filters, at = len(bank.memories), published.support.shape[1] + output
    scale, noise, intercept = scaling.scale[at], 0.0, scaling.centre[at]
    for member in range(filters):
        noise += weights[member] * bank.innovation_variance[output, member]
        intercept += weights[member] * scale * bank.mean[output, member, 0]
    for i in range(1, bank.sizes[output] + 1):
        term, mean, variance = bank.terms[output, i - 1], 0.0, 0.0
        for member in range(filters):
            mean += weights[member] * bank.mean[output, member, i]
        for member in range(filters):
            own = _variance(bank, output, member, i)
            variance += weights[member] * (own + (bank.mean[output, member, i] - mean) ** 2)
        units = scale / scaling.scale[term]
        published.coefficient[output, term], published.sd[output, term] = (
            units * mean,
            units * math.sqrt(variance),
        )
        intercept -= units * mean * (scaling.centre[term] + scaling.scale[term] * level[term])
    published.intercept[output], published.noise_sd[output] = intercept, scale * math.sqrt(noise)


@compiled
def _add_to_predictor(
    predictor: Floats, scaling: Scaling, level: Floats, bank: Bank, output: int, weights: Floats
) -> None:
    terms = len(predictor) - 1
    for member in range(len(bank.memories)):
        mean, weight = bank.mean[output, member], weights[member] * scaling.scale[terms + output]
        predictor[terms] += weight * mean[0]
        for i in range(bank.sizes[output]):
            term = bank.terms[output, i]
            share = weight * mean[i + 1] / scaling.scale[term]
            predictor[term] += share
            predictor[terms] -= share * (scaling.centre[term] + scaling.scale[term] * level[term])
