"""What a run survived, and the sum of several."""

from collections import Counter
from dataclasses import dataclass, field

import orjson


@dataclass
class Totals:
    runs: list[str] = field(default_factory=list)
    faults: Counter = field(default_factory=Counter)
    seconds: Counter = field(default_factory=Counter)
    records: Counter = field(default_factory=Counter)
    """Distinct ones, by topic."""
    samples: int = 0
    repeats: int = 0

    def add(self, other):
        for name, value in other.items():
            own = getattr(self, name)
            setattr(self, name, own + type(own)(value))

    def added_to(self, path):
        """The sum of the runs in a file that has a line for each, this one now included."""
        with path.open("ab") as file:
            file.write(orjson.dumps(self) + b"\n")
        total = Totals()
        for line in path.read_bytes().splitlines():
            total.add(orjson.loads(line))
        return total

    def __str__(self):
        kinds = [
            f"{name:20} {count:5} {self.seconds[name] / count:6.1f}"
            for name, count in sorted(self.faults.items())
        ]
        records = ", ".join(f"{count:,} {topic}" for topic, count in self.records.items())
        return "\n".join(
            [
                *self.runs,
                f"{'fault':20} times s each",
                *kinds,
                f"Survived {self.faults.total():,} faults in {self.seconds.total():,.0f} s, over "
                f"{self.samples:,} samples: all of backtest's {self.records.total():,} records came "
                f"({records}) and no other, with {self.repeats:,} identical repeats.",
            ]
        )
