"""An exchange's everyday work, as it looks before or without its wallets being known as services.

Both tests go by amounts alone, so nobody can pass them by sending dust to a launderer.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from streamd import thresholds
from streamd.findings.records import Community, Transfer


def is_rebalancing(group: Community) -> bool:
    """Whether a few wallets only top each other up from vast reserves, as hot and cold ones do.

    Money that is sent round on purpose comes back nearly whole.
    """
    is_vast = group.parts.volume == 1 and len(group.members) <= thresholds.TREASURY_WALLETS
    return is_vast and not group.sources and group.parts.returned < thresholds.TREASURY_RETURNED


def is_custom_of_a_crowd(transfers: Sequence[Transfer]) -> bool:
    """Whether the many amounts of a fan are as unlike as those of unrelated customers.

    Someone who divides a sum makes parts of like size. Each amount is weighed by its money. The
    largest few are left out, as they may be the wallet's own refill or sweep.
    """
    amounts = np.sort([each.weight for each in transfers])[: -thresholds.CROWD_OWN_TRANSFERS]
    if len(amounts) < thresholds.SERVICE_SOME:
        return False
    sizes = np.log(amounts)
    variance = np.average((sizes - np.average(sizes, weights=amounts)) ** 2, weights=amounts)
    return bool(variance >= thresholds.CROWD_SPREAD**2)
