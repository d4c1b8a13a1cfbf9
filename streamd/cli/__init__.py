"""The command line."""

import sys

from streamd.compute.signals import hold_reload

# Here, because even importing the commands takes long enough for a reload to fall into it.
if sys.argv[1:2] in (["run"], ["demo"]):
    hold_reload()
