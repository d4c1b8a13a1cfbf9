"""What finding communities depends on."""

from collections.abc import Mapping
from dataclasses import dataclass

from connectors.section import Section
from streamd.detectors.round_trips import CycleSettings
from streamd.walker.settings import WalkerSettings


@dataclass(frozen=True)
class DetectionSettings:
    walker: WalkerSettings  # also the size, number and evidence of communities
    cycles: CycleSettings
    others: Mapping[str, Section]  # by the name of their detector
    seed: int
    threads: int

    def of_detector(self, name: str) -> Section | None:
        """None for a detector that was added after the config was read."""
        return {"walker": self.walker, "cycles": self.cycles, **self.others}.get(name)
