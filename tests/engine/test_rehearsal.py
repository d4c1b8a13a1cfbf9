import subprocess
import sys

from tests.support.environment import ROOT

SIGNATURES = """
import sys
from streamd.engine.rehearsal import rehearse_flows, rehearse_groups
from tests.support.laundering import Outcome, in_order, layering, traffic

def compiled():
    modules = [it for name, it in sys.modules.items() if name.startswith("streamd.detectors.")]
    values = {value for it in modules for value in vars(it).values() if hasattr(value, "py_func")}
    return {(it, kind) for it in values if it.targetoptions.get("nogil") for kind in it.signatures}

rehearse_flows()
rehearse_groups()
rehearsed = compiled()
fan = [("x", f"l{n}", 1000.0, 9000.0 + n) for n in range(6)]
assert Outcome(in_order(traffic(), layering(), fan)).flows
assert len(rehearsed) >= 6 and compiled() == rehearsed
"""


def test_it_compiles_the_detectors_for_the_types_that_a_real_run_has():
    subprocess.run([sys.executable, "-c", SIGNATURES], check=True, cwd=ROOT)
