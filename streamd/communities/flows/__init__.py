"""Communities in which money moves on: layering, fans and chains, joined where they connect.

Start at `registry`, which takes the detectors' patterns. `active` holds the flows and changes
them, and `index` finds them by address. `following` extends a layering flow along its money, by
the rules of `growth`, and `resting` remembers that money once the flow has ended. `publishing`
decides when a flow gets a new record, and `description` writes it.
"""
