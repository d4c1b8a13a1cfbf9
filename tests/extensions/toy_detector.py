"""A detector from outside the package: two addresses between which a round amount moved."""

import numpy as np

from connectors.section import Positive, Section
from streamd.detectors.detector import Detector, Proposal


class RoundSumSettings(Section, frozen=True):
    multiple: Positive = 1000.0


class RoundSums(Detector[RoundSumSettings]):
    name = "round_sums"
    Settings = RoundSumSettings
    found = 0

    def on_tick(self, tick):
        new = self.graph.all_transfers(tick.first)
        for transfer in self.graph.describe(new[new.weight % self.settings.multiple == 0]):
            self.found += 1
            yield Proposal(frozenset((transfer.source, transfer.target)), hits=self.found)

    def saved(self):
        return {"found": np.array([self.found])}

    def load(self, saved):
        self.found = int(saved["found"][0])
