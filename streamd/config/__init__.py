"""Every setting, as one frozen record. `streamd.config_loader` fills it from files and flags."""

import math
from typing import Annotated

from msgspec import Meta, field

from connectors.duration import Duration
from connectors.formats.settings import InputSettings
from connectors.section import Section
from connectors.sinks.settings import SinkSettings
from connectors.sources.settings import KafkaSettings
from streamd.alerts.settings import RuleSettings
from streamd.centrality.markov.settings import AbsorptionSettings, MarkovSettings
from streamd.centrality.settings import DensitySettings, FlowSettings, TwistedSettings
from streamd.daemon.settings import DaemonSettings
from streamd.recompute.settings import MethodSettings, RecomputeSettings
from streamd.state.settings import StateSettings
from streamd.tracing.settings import WatchSettings
from streamd.walker.settings import CycleSettings, WalkerSettings
from streamd.web.settings import DashboardSettings, ServerSettings


class Config(Section, frozen=True):
    window: Duration = field(default_factory=lambda: Duration.parse("30d"))
    tick: Duration = field(default_factory=lambda: Duration.parse("60s"))
    max_edges: Annotated[int, Meta(ge=1, le=250_000_000)] = 50_000_000
    seed: Annotated[int, Meta(ge=0, le=2**63 - 1)] = 0
    threads: Annotated[int, Meta(ge=0, le=1024)] = 0  # 0 uses every core

    input: InputSettings = field(default_factory=InputSettings)
    kafka: KafkaSettings = field(default_factory=KafkaSettings)
    walker: WalkerSettings = field(default_factory=WalkerSettings)
    cycles: CycleSettings = field(default_factory=CycleSettings)
    recompute: RecomputeSettings = field(default_factory=RecomputeSettings)
    markov: MarkovSettings = field(default_factory=MarkovSettings)
    absorption: AbsorptionSettings = field(default_factory=AbsorptionSettings)
    flow: FlowSettings = field(default_factory=FlowSettings)
    density: DensitySettings = field(default_factory=DensitySettings)
    twisted: TwistedSettings = field(default_factory=TwistedSettings)
    watch: WatchSettings = field(default_factory=WatchSettings)
    rules: RuleSettings = field(default_factory=RuleSettings)
    alerts: SinkSettings = field(default_factory=SinkSettings)
    state: StateSettings = field(default_factory=StateSettings)
    daemon: DaemonSettings = field(default_factory=DaemonSettings)
    server: ServerSettings = field(default_factory=ServerSettings)
    dashboard: DashboardSettings = field(default_factory=DashboardSettings)

    @property
    def methods(self) -> MethodSettings:
        """What the whole-graph methods read."""
        return MethodSettings(*(getattr(self, name) for name in MethodSettings._fields))

    def __post_init__(self) -> None:
        if not self.window > 0:
            raise ValueError("window must be longer than zero")
        if not 0.001 <= self.tick < math.inf:
            raise ValueError("tick must be finite and at least 0.001s")
