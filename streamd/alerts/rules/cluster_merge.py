"""Large clusters have become one."""

from __future__ import annotations

from typing import TYPE_CHECKING

from streamd.alerts.rules.rule import Rule
from streamd.alerts.settings import ClusterMergeRule

if TYPE_CHECKING:
    from streamd.recompute.analysis import Analysis


class ClusterMerge(Rule[ClusterMergeRule]):
    name = "cluster_merge"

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
