"""Ledgers in several assets, written as words and read back by the real decoder."""

from dataclasses import replace

import numpy as np

from connectors.events import SIGNED
from tests.support.inputs import read_paths
from tests.support.ledgers import NOON, graph_of


class Trades:
    """A transaction is a list of legs such as "ann bob 5 ETH". One comes each minute."""

    def __init__(self, folder):
        self.folder = folder

    def write(self, *transactions, start=0):
        rows = (
            f"{','.join(leg.split())},{NOON + 60 * number},tx{number}\n"
            for number, legs in enumerate(transactions, start)
            for leg in legs
        )
        path = self.folder / "trades.csv"
        path.write_text("from,to,amount,currency,time,tx_hash\n" + "".join(rows))
        return path

    def batch(self, *transactions, start=0, signers=None, **settings):
        """`signers` names who signed some of the transactions, by their number."""
        batch = read_paths(self.write(*transactions, start=start), **settings).batch
        if not signers:
            return batch
        legs = [(n, leg.split()[0]) for n, legs in enumerate(transactions) for leg in legs]
        signed = [payer == signers[n] if n in signers else np.nan for n, payer in legs]
        return replace(batch, attributes={SIGNED: np.array(signed, float)})

    def graph(self, *transactions, **options):
        return graph_of(self.batch(*transactions, **options))


def resting(trace):
    """The share and the amount at each node where money rests."""
    return {it.node: (it.share, it.amount) for it in trace.holdings if it.share > 1e-12}
