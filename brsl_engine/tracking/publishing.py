"""From the filters to the published equation, and to the weights behind the prediction."""

import math

from brsl_engine.learning.published import Published, Scaling
from brsl_engine.numerics.compiling import Floats, compiled
from brsl_engine.tracking.filters import Bank
from brsl_engine.tracking.mixture import weigh


@compiled
def publish(
    published: Published,
    scaling: Scaling,
    level: Floats,
    sparse: Bank,
    dense: Bank,
    loss: Floats,
    weights: Floats,
) -> None:
    outputs, terms = published.support.shape
    for output in range(outputs):
        predictor = published.predictor[output]
        _publish_equation(published, scaling, level, sparse, loss[output], output, weights)
        weigh(loss[output], len(weights), weights)
        for term in range(terms):
            predictor[term] = 0.0
        predictor[terms] = scaling.centre[terms + output]
        _add_to_predictor(predictor, scaling, level, sparse, output, weights)
        _add_to_predictor(predictor, scaling, level, dense, output, weights[len(sparse.memories) :])


@compiled
def _publish_equation(
    published: Published,
    scaling: Scaling,
    level: Floats,
    bank: Bank,
    loss: Floats,
    output: int,
    weights: Floats,
) -> None:
    """The equation is the sparse filters' own mixture."""
    filters, at = len(bank.memories), published.support.shape[1] + output
    weigh(loss, filters, weights)
    scale, noise, intercept = scaling.scale[at], 0.0, scaling.centre[at]
    for member in range(filters):
        noise += weights[member] * bank.innovation_variance[output, member]
        intercept += weights[member] * scale * bank.mean[output, member, 0]
    for i in range(1, bank.sizes[output] + 1):
        term, mean, variance = bank.terms[output, i - 1], 0.0, 0.0
        for member in range(filters):
            mean += weights[member] * bank.mean[output, member, i]
        for member in range(filters):
            own = bank.innovation_variance[output, member] * abs(bank.covariance[output, member, i, i])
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
