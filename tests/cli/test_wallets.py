from tests.support.chains import BTC, block, lines, old, pay
from tests.support.environment import run_streamd
from tests.support.inputs import json_lines


def test_each_address_is_listed_with_its_wallet_the_largest_first(tmp_path):
    first = pay("t1", [old("z"), old("y")], ("a", BTC))
    second = pay("t2", [old("y", txid="other"), old("x")], ("=b", BTC))
    (tmp_path / "log").write_text(json_lines(lines(block(1, first, second))))
    result = run_streamd("wallets", tmp_path / "log")
    assert result.stdout.split() == ["node,wallet", "x,x", "y,x", "z,x", "'=b,'=b", "a,a"]
    assert "3 of 5 addresses spent with others, in 1 wallet, the largest of 3" in result.stderr


def test_input_without_coins_is_refused(tmp_path):
    (tmp_path / "log").write_text("source,target\na,b\n")
    assert "export of Bitcoin" in run_streamd("wallets", tmp_path / "log", status=2).stderr
