"""Every setting, as one frozen record. `streamd.config_loader` fills it from files and flags."""

import math
from collections.abc import Iterable
from typing import Annotated, Any

from msgspec import Meta, defstruct, field
from msgspec.structs import asdict, replace

from connectors.brokers.settings import KafkaSettings
from connectors.duration import Duration
from connectors.formats.settings import InputSettings
from connectors.section import Section, duration
from connectors.sinks.settings import with_installed_sinks
from connectors.sources.chain.settings import (
    ChainSettings,
    EsploraSettings,
    EtherscanSettings,
    EvmSettings,
    NodeSettings,
)
from streamd.alerts.custom.settings import CustomSettings, check_together
from streamd.alerts.rules.table import RULES
from streamd.alerts.settings import AlertSettings
from streamd.centrality.settings import (
    AbsorptionSettings,
    DensitySettings,
    FlowSettings,
    MarkovSettings,
    TwistedSettings,
)
from streamd.communities.settings import DetectionSettings
from streamd.config.drivers import (
    ArchiveSettings,
    DaemonSettings,
    DashboardSettings,
    ServerSettings,
    StateSettings,
)
from streamd.detectors.round_trips import CycleSettings
from streamd.detectors.table import DETECTORS
from streamd.recompute.settings import MethodSettings, RecomputeSettings
from streamd.tracing.settings import WatchSettings
from streamd.walker.settings import WalkerSettings


class _CustomRules(Section, frozen=True):
    """The part of `[rules]` whose tables the user names."""

    custom: dict[str, CustomSettings] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_together(self.custom)


def _section_of(name: str, extensions: Iterable[Any], base: type[Section] = Section) -> Any:
    """A table of the config that holds a table for each of these rules or detectors."""
    fields = [
        (each.name, each.Settings, field(default_factory=each.Settings)) for each in extensions
    ]
    return defstruct(name, fields, bases=(base,), module=__name__, frozen=True)


RuleSettings: Any = _section_of("RuleSettings", RULES, _CustomRules)
SinkSettings: Any = with_installed_sinks(__name__)
DetectorSettings: Any = _section_of(
    "DetectorSettings", (each for each in DETECTORS if each.name not in ("walker", "cycles"))
)


class Config(Section, frozen=True):
    window: Duration = duration("30d")
    tick: Duration = duration("60s")
    max_edges: Annotated[int, Meta(ge=1, le=250_000_000)] = 70_000_000
    seed: Annotated[int, Meta(ge=0, le=2**63 - 1)] = 0
    threads: Annotated[int, Meta(ge=0, le=1024)] = 0  # 0 uses every core

    input: InputSettings = field(default_factory=InputSettings)
    kafka: KafkaSettings = field(default_factory=KafkaSettings)
    node: NodeSettings = field(default_factory=NodeSettings)
    esplora: EsploraSettings = field(default_factory=EsploraSettings)
    etherscan: EtherscanSettings = field(default_factory=EtherscanSettings)
    evm: EvmSettings = field(default_factory=EvmSettings)
    walker: WalkerSettings = field(default_factory=WalkerSettings)
    cycles: CycleSettings = field(default_factory=CycleSettings)
    detectors: DetectorSettings = field(default_factory=DetectorSettings)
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
    archive: ArchiveSettings = field(default_factory=ArchiveSettings)
    daemon: DaemonSettings = field(default_factory=DaemonSettings)
    server: ServerSettings = field(default_factory=ServerSettings)
    dashboard: DashboardSettings = field(default_factory=DashboardSettings)

    @property
    def methods(self) -> MethodSettings:
        """What the whole-graph methods read."""
        return MethodSettings(*(getattr(self, name) for name in MethodSettings._fields))

    def source_tables(self) -> dict[str, object]:
        """Every table by name, for `choose_source`. A chain is read from one window back."""
        tables = asdict(self)
        for name, table in tables.items():
            if isinstance(table, ChainSettings) and table.look_back is None:
                tables[name] = replace(table, look_back=self.window)
        return tables

    def __post_init__(self) -> None:
        if not self.window > 0:
            raise ValueError("window must be longer than zero")
        if not 0.001 <= self.tick < math.inf:
            raise ValueError("tick must be finite and at least 0.001s")

    @property
    def detection(self) -> DetectionSettings:
        others = asdict(self.detectors)
        return DetectionSettings(self.walker, self.cycles, others, self.seed, self.threads)

    @property
    def alerting(self) -> AlertSettings:
        rules = {rule.name: rule.Settings() for rule in RULES} | asdict(self.rules)
        del rules["custom"]
        return AlertSettings(rules | self.rules.custom, self.watch)
