"""One learner with all that feeds it, for as much of a dictionary as has data."""

from collections.abc import Collection, Mapping
from copy import copy
from dataclasses import replace
from functools import lru_cache
from typing import Any, Self

import numpy as np
import orjson
from numpy.typing import NDArray

from brsl_engine.learner import Learner
from brsl_engine.results import CALIBRATING, OK, Steps
from brsl_engine.settings import Settings
from brsl_engine.soft_sensing.absences.estimator import Estimator
from brsl_engine.soft_sensing.block import Block, unpredicted
from brsl_engine.soft_sensing.runner import Runner
from brsl_engine.terms.dictionary import Dictionary


@lru_cache(maxsize=64)
def dictionary_from(definition: str) -> Dictionary:
    """Thousands of units share one dictionary, and should not each parse and hold their own."""
    return Dictionary(**orjson.loads(definition))


def part_of(whole: Dictionary, left_out: Collection[str]) -> Dictionary | None:
    """None if no term or no output would be left."""
    if not left_out:
        return whole
    definition = whole._without(left_out)
    return None if definition is None else dictionary_from(orjson.dumps(definition).decode())


def settings_for(part: Dictionary, settings: Settings) -> Settings:
    """Less the wishes for terms and outputs that `part` lacks."""
    outputs, names = part.outputs, part.names
    always = {o: [t for t in terms if t in names] for o, terms in settings.always.items() if o in outputs}
    signs = {o: {t: s[t] for t in s if t in names} for o, s in settings.signs.items() if o in outputs}
    return replace(settings, always=always, signs=signs)


class PartialFit:
    """Takes and gives rows in the whole dictionary's columns. An output that is left out gets NaN."""

    def __init__(
        self, whole: Dictionary, left_out: frozenset[str], learner: Learner | Settings, delays: list[int]
    ) -> None:
        part = part_of(whole, left_out)
        if part is None:
            raise ValueError("the saved model leaves out all of its dictionary; use another copy")
        if isinstance(learner, Settings):
            learner = Learner(part.names, part.outputs, settings_for(part, learner) if left_out else learner)
        self.left_out, self._width = left_out, len(whole.outputs)
        self._inputs = [whole.inputs.index(name) for name in part.inputs] if left_out else []
        self.outputs = [whole.outputs.index(name) for name in part.outputs]
        self.runner = Runner(part, learner, [delays[output] for output in self.outputs])
        self.estimator: Estimator | None = None

    def estimate_inputs(self, wanted: bool) -> None:
        self.estimator = (self.estimator or Estimator(self.runner.dictionary)) if wanted else None

    def run(self, block: Block) -> Steps:
        if self.left_out:
            results = (each for each in block.results if each.output in self.outputs)
            block = block._replace(
                inputs=block.inputs.take(np.array(self._inputs, np.int64), 1),
                outputs=block.outputs.take(self.outputs, 1),
                results=[each._replace(output=self.outputs.index(each.output)) for each in results],
            )
        steps = self.estimator.run(self.runner, block) if self.estimator else self.runner.run(block)
        if len(self.outputs) == self._width:
            return steps
        whole = unpredicted(len(steps.status), self._width)
        if self.estimator:
            for plane, values in zip(whole[1:5], steps[1:5], strict=True):
                plane[:, self.outputs] = values
        else:  # a caller that skips incomplete rows counts on every output of a row that is OK
            steps.status[steps.status == OK] = CALIBRATING
        return whole._replace(status=steps.status, changes=steps.changes, equations=steps.equations)

    def retune(self, settings: Settings) -> bool:
        return self.runner.sensor.retune(
            settings_for(self.runner.dictionary, settings) if self.left_out else settings
        )

    def fork(self) -> Self:
        twin = copy(self)
        twin.runner, twin.estimator = self.runner.fork(), self.estimator and self.estimator.fork()
        return twin

    def forget_history(self) -> None:
        self.runner.forget_history()
        if self.estimator:
            self.estimator.forget_history()

    def most_bytes(self, rare: Collection[int]) -> int:
        estimates = self.estimator.saved().values() if self.estimator else ()
        return self.runner.most_bytes(rare) + sum(array.nbytes for array in estimates)

    def saved(self) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
        header, arrays = self.runner.saved()
        header |= {"left_out": sorted(self.left_out), "estimates": self.estimator is not None}
        return header, arrays | (self.estimator.saved() if self.estimator else {})

    @classmethod
    def restored(
        cls,
        whole: Dictionary,
        delays: list[int],
        header: Mapping[str, Any],
        arrays: Mapping[str, NDArray[Any]],
    ) -> Self:
        learner = Learner.from_bytes(arrays["learner"].tobytes())
        fit = cls(whole, frozenset(header["left_out"]), learner, delays)
        fit.runner.restore(header, arrays)
        fit.estimate_inputs(header["estimates"])
        if fit.estimator:
            fit.estimator.restore(arrays)
        return fit
