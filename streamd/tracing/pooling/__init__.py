"""Money followed through time: the compiled core of traces and of exposure.

An address's money is one pool. What it pays out carries the traced share that the pool had at that
moment (the "haircut" rule). That is linear in the traced amount, so parts can be pushed on one by
one, and transfers with the same timestamp need no order among themselves.
"""
