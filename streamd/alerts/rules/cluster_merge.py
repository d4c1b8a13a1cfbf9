"""Large clusters have become one."""

from __future__ import annotations

from typing import TYPE_CHECKING

from connectors.section import PositiveCount
from streamd.alerts.rules.rule import Rule, RuleSection
from streamd.findings.records import Severity

if TYPE_CHECKING:
    from streamd.recompute.analysis import Analysis


class ClusterMergeSettings(RuleSection, frozen=True):
    """The `[rules.cluster_merge]` table."""

    severity: Severity = "info"
    min_size: PositiveCount = 100  # nodes in each of at least two of them


class ClusterMerge(Rule[ClusterMergeSettings]):
    name = "cluster_merge"
    Settings = ClusterMergeSettings

    def on_analysis(self, analysis: Analysis, now: float) -> None:
        for method, partition in analysis.clusters.items():
            for merge in partition.merges:
                large = [size for size in merge.part_sizes if size >= self.settings.min_size]
                if len(large) < 2:
                    continue
                self.report(
                    f"{method} {merge.cluster}",
                    now,
                    summary=f"{len(large)} {method} clusters, the largest of {large[0]:,} and "
                    f"{large[1]:,} nodes, merged into cluster {merge.cluster} of {merge.size:,}.",
                    figures={
                        "cluster": float(merge.cluster),
                        "size": float(merge.size),
                        "parts": float(len(large)),
                    },
                )
