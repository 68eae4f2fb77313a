"""The names of the topics under one prefix."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TopicNames:
    prefix: str

    def samples(self, channel: str) -> str:
        return f"{self.prefix}.samples.{channel}"

    @property
    def predictions(self) -> str:
        return f"{self.prefix}.predictions"

    @property
    def support_changes(self) -> str:
        return f"{self.prefix}.support-changes"

    @property
    def conditions(self) -> str:
        return f"{self.prefix}.conditions"

    @property
    def models(self) -> str:
        return f"{self.prefix}.models"

    @property
    def dead_letters(self) -> str:
        return f"{self.prefix}.dead-letters"

    @property
    def control(self) -> str:
        """Operators' commands to units. Partitioned like the samples."""
        return f"{self.prefix}.control"

    @property
    def state(self) -> str:
        """The changelog of the workers' table. Partitioned like the samples, and compacted."""
        return f"{self.prefix}.state"
