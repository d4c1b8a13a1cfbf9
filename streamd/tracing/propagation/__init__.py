"""The compiled core of traces and of exposure: it moves traced money on by one of two rules.

**Coins.** Each output of a transaction carries the traced share of its inputs.

**Pooling**, where the input does not say which coins were spent. An address's money is one pool,
and what it pays carries the traced share that the pool had at that moment (the "haircut" rule).

Both are linear in the traced amount, so parts can be pushed on one by one. A coin joins its
address's pool once that address pays without naming coins, and pooled money stays pooled.
"""
