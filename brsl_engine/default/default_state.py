"""Everything that the default method keeps."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from brsl_engine.algorithm1.horseshoe import Horseshoe, new_horseshoe
from brsl_engine.algorithm1.posterior import Posterior, new_posterior
from brsl_engine.changes.constants import USUAL_DRIFT_LEVEL
from brsl_engine.changes.proposals import ProposalSpace, new_proposal_space
from brsl_engine.changes.term_records import TermRecords, new_term_records
from brsl_engine.changes.verdicts import ReviewMemory
from brsl_engine.learning.published import Published, Scaling, new_published, new_scaling
from brsl_engine.learning.row_pool import RowPool, new_pool
from brsl_engine.learning.rules import Rules, Shape
from brsl_engine.memory.constants import MOST_TERMS
from brsl_engine.memory.knots import knots_each
from brsl_engine.memory.long_memory import Remembered, new_remembered
from brsl_engine.memory.recall import Recall, new_recall
from brsl_engine.numerics.compiling import Ints
from brsl_engine.numerics.pinning import pin
from brsl_engine.tracking.constants import RECALLS, SPARSE_MEMORIES
from brsl_engine.tracking.filters import Bank, new_bank, new_bank_space
from brsl_engine.tracking.mixture import Mixture, new_mixture
from brsl_engine.tracking.operating import Operating, new_operating
from brsl_engine.tracking.regimes import Regimes, new_regimes
from brsl_engine.tracking.row_loop import Handover, TrackingSpace


class DefaultState(NamedTuple):
    """It opens with the fields of `Tracker`."""

    scaling: Scaling
    pool: RowPool
    operating: Operating
    sparse: Bank
    recall: Recall
    mixture: Mixture
    regimes: Regimes
    handover: Handover
    published: Published
    posterior: Posterior
    horseshoe: Horseshoe
    reviews: ReviewMemory
    remembered: Remembered
    records: TermRecords


def review_depth(rules: Rules) -> int:
    """Rows kept: the window, and before it enough to know the plant as it was."""
    return max(rules.window + min(rules.window, 300), 200)


def new_state(shape: Shape, rules: Rules, curves: Ints) -> DefaultState:
    terms, outputs, candidates = shape
    depth, each = review_depth(rules), (outputs, terms)
    plain = np.delete(np.arange(terms), curves)[: max(MOST_TERMS, candidates)]
    recall = new_recall(outputs, plain, curves, knots_each(len(curves)))
    return DefaultState(
        scaling=new_scaling(terms, outputs),
        pool=new_pool(terms, outputs, depth, np.float32),
        operating=new_operating(terms + outputs),
        sparse=new_bank(outputs, rules.support_limit, SPARSE_MEMORIES),
        recall=recall,
        regimes=new_regimes(outputs),
        remembered=new_remembered(recall),
        records=new_term_records(outputs, terms),
        mixture=new_mixture(outputs),
        handover=Handover(
            signs=np.zeros(each, np.int8),
            robust_weight=np.ones((outputs, depth), np.float32),
            due=np.zeros(outputs, np.int64),
            called=np.zeros(outputs, np.bool_),
        ),
        published=new_published(terms, outputs),
        posterior=new_posterior(outputs, candidates),
        horseshoe=new_horseshoe(1 if rules.shared else outputs, terms, candidates),
        reviews=ReviewMemory(
            wanted=np.zeros(each, np.bool_),
            always=np.zeros(each, np.bool_),
            proposed=np.zeros(each, np.bool_),
            fading=np.zeros(each, np.int8),
            former=np.zeros((*each, 2)),
            since=np.zeros(outputs, np.int64),
            drift_level=np.full(outputs, USUAL_DRIFT_LEVEL, np.int64),
            steady_since=np.zeros(outputs, np.int64),
            ready=np.zeros(outputs, np.bool_),
            calibrated_at=np.zeros(outputs, np.int64),
        ),
    )


@lru_cache(maxsize=32)
def shared_spaces(shape: Shape, rules: Rules) -> tuple[TrackingSpace, ProposalSpace]:
    """Scratch arrays for all models of one shape: the compiled loops hold the GIL while they use them."""
    width = shape.terms + shape.outputs
    space = TrackingSpace(
        row=np.zeros(width),
        shaped=np.zeros(width),
        sums=np.zeros((3, width)),
        weights=np.zeros(len(SPARSE_MEMORIES) + RECALLS),
        sparse=new_bank_space(rules.support_limit, len(SPARSE_MEMORIES)),
    )
    return pin(space), pin(new_proposal_space(shape, rules))
