"""What proposes groups of addresses from the transfers of each tick."""
