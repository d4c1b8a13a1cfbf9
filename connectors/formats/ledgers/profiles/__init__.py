"""The layouts that usual names alone would misread. Each is a module, and a line in `PROFILES`."""

from connectors.formats.ledgers.profiles import (
    alchemy,
    arkham,
    blockbook,
    blockscout,
    ethereum_etl,
    ethereum_rpc,
    etherscan,
    simulators,
    solscan,
    stellar,
    trongrid,
    walletexplorer,
    xrpl,
)
from connectors.formats.profile import Profile

# The first that fits is taken.
PROFILES: tuple[Profile, ...] = (
    *solscan.PROFILES,
    *ethereum_etl.PROFILES,
    *etherscan.PROFILES,
    *blockbook.PROFILES,
    *blockscout.PROFILES,
    *alchemy.PROFILES,
    *ethereum_rpc.PROFILES,
    *arkham.PROFILES,
    *trongrid.PROFILES,
    *stellar.PROFILES,
    *xrpl.PROFILES,
    *walletexplorer.PROFILES,
    *simulators.PROFILES,
)
