"""The numbers that decide what is found and how it scores, each with its reason.

Those that an operator may want to change are settings instead: see `config/streamd.toml`. Limits on
work and memory, such as how many transfers a search reads, stay beside the code that they bound.
No amount here is in a currency. Kernels take these as constants, and compile again if one changes.
"""

# Fans: `detectors/fans.py`

# Three counterparties are a household's ordinary week.
FAN_COUNTERPARTIES = 4
# The least fan also has this many times the window's edges for each node: twice the mean degree.
FAN_FACTOR = 4
# And it is so large that at most this many addresses would have one, if edges fell at random.
FANS_AT_RANDOM = 100
# The surprise, in nats, that counts for nothing. An address is looked at again with each new
# counterparty, and in about ten ways, so one of some fifty looks is this surprising by luck.
FAN_LUCK_NATS = 4.0
# Times its earlier rate at which an address has sped up. Days differ from nights by less.
FAN_SUDDEN = 3.0
# The share of the window's transfers that are large. The sample of 512 amounts has 32 of them.
FAN_LARGE_SHARE = 1 / 16
# Of the median transfer: less makes no counterparty, so that dust neither makes a fan nor hides it.
FAN_DUST = 0.001
# New counterparties on a fan's own side for each on the other. The money must come and go somehow.
FAN_LOPSIDED = 3
# Median transfers for each counterparty of the smallest unusual fan. Less is pocket money.
FAN_SIZEABLE = 2.0
# Counterparties on the smaller side of a gather-scatter. Two could be a payment and its change.
GATHER_SCATTER_SIDE = 3
# The share of its pairs of a payer and a payee in which the payer came first. An ordinary busy
# address takes and pays in turns, which gives 0.5.
GATHER_SCATTER_IN_ORDER = 0.8


# Hops, conduits, layering and chains: `detectors/hops.py`, `layering.py`, `chain.py`


# How a flow grows: `communities/flows/growth.py`


# Likely services: `graph/services.py`


# Rings and dense groups: `detectors/round_trips.py`, `walker`, `communities`

# A pair's transfer number n starts tours with the probability of this over n. So each of a ring's
# first laps does, and after those a few transfers do each time that the pair's count doubles.
NEWS_OF_A_REPEAT = 4
# The share of unrelated amounts that lie within a few percent of each other, and so look like a hop
# of a round trip.
FITS_BY_CHANCE = 0.03
# The cohesion by which a ring, a cycle or a dense group may fall short of an overlapping group of
# another shape, and still be the one that is kept. Those shapes say more about the money.
TELLING_BONUS = 0.2


# Scores: `communities/scores.py`, which also has the weights of their parts

# An address whose receipts and payments agree to within this share only passes money on, so it is
# neither a source nor a destination. The rest is fees, and prices that moved.
PASSED_ON = 0.1
# The principal, in median transfers, that gets the whole of the part `volume`.
FULL_VOLUME = 1000.0
# Median transfers from or to each counterparty that get the whole of a fan's part `size`. Half way,
# at about 3,000, a wide fan reaches the default `severe_score`. An exchange's wallet can show 1,000
# where payments for gas are most of the window.
FULL_SIZE = 10_000_000.0
# The entropy that gets the whole of the part `scatter`: that of 32 equal parts.
FULL_SCATTER_BITS = 5.0
# The hops that get the whole of the part `depth`. Ordinary money seldom makes more than two.
FULL_DEPTH_HOPS = 5.0
# Money that waits this long at each address gets half of the part `speed`: most of a working day.
HALF_SPEED_SECONDS = 6 * 3600.0
# What is left of the score of a wallet's own addresses or of a hub, which are everyday shapes.
ORDINARY_DISCOUNT = 0.5
# What is left of the score of a pattern that moves nothing. From one median transfer on, all is.
DUST_DISCOUNT = 0.25
