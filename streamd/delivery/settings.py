"""How fast alerts may leave, and how many may wait."""

from dataclasses import dataclass


@dataclass(frozen=True)
class DeliverySettings:
    """Both limits hold for each sink."""

    alerts_per_minute: int  # to a sink that pages people; 0 lifts the limit
    outbox_limit: int  # alerts that may wait
