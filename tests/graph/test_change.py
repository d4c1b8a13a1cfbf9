import pytest

from connectors.tags import Tag
from streamd.graph.change import likely_change
from streamd.graph.transactions import transaction_named
from streamd.graph.wallets import wallet_of
from tests.alerts.scenes import Scene
from tests.support.inputs import tx

ID, PAYER, OTHER = "a" * 64, "bc1q" + "p" * 38, "bc1q" + "z" * 38
ALIKE, LEGACY = ["bc1q" + letter * 38 for letter in "xy"], "1" + "L" * 33
ONE = [(PAYER, 9_000_001)]


@pytest.mark.parametrize(
    ("inputs", "outputs", "index", "reason"),
    [
        (ONE, [(LEGACY, 123), (PAYER, 8_000_000)], 1, "goes back to an address that paid in"),
        (ONE, [(ALIKE[0], 4_000_123), (LEGACY, 4_000_321)], 0, "the inputs' type of address"),
        (ONE, [(ALIKE[0], 5_000_000), (ALIKE[1], 3_999_123)], 1, "is no round amount"),
        (ONE, [("bc1q" + "s" * 38, 4_000_123), (ALIKE[1], 4_000_321)], 1, "no tagged service"),
        (
            [(PAYER, 5_000_001), (OTHER, 4_000_001, "00", ("e" * 64, 0))],
            [(ALIKE[0], 8_000_123), (ALIKE[1], 999_123)],
            1,
            "less than every input",
        ),
        (ONE, [(ALIKE[0], 5_000_000), (LEGACY, 3_999_123)], None, "the signs disagree"),
        (ONE, [(ALIKE[0], 4_000_123), (ALIKE[1], 4_000_321)], None, "nothing sets one output"),
        (ONE, [(ALIKE[0], 8_999_123)], None, "only one address"),
    ],
)
def test_each_sign_of_change(inputs, outputs, index, reason):
    scene = Scene(tags=[Tag("bc1q" + "s" * 38, category="exchange")])
    scene.mine(tx(ID, inputs, outputs))
    change = likely_change(scene.graph, transaction_named(scene.graph, ID))
    assert change.index == index and reason in change.reason
    assert len(wallet_of(scene.graph, scene.graph.find(PAYER)).nodes) == len(inputs)


def test_spending_together_later_outweighs_the_signs():
    scene = Scene()
    scene.mine(tx(ID, ONE, [(LEGACY, 5_000_000), (ALIKE[0], 3_999_123)]))
    coins = [(LEGACY, 5_000_000, "00", (ID, 0)), (PAYER, 7000, "00", ("e" * 64, 0))]
    scene.mine(tx("b" * 64, coins, [(OTHER, 5_000_000)], height=101))
    change = likely_change(scene.graph, transaction_named(scene.graph, ID))
    assert change.index == 0 and "spent together" in change.reason
