"""The numbers that decide what is found and how it scores, each with its reason.

Those that an operator may want to change are settings instead: see `config/streamd.toml`. Limits on
work and memory, such as how many transfers a search reads, stay beside the code that they bound.
No amount here is in a currency. Kernels take these as constants, and compile again if one changes.
docs/thresholds.md shows how much the alerts depend on each.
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

# Beside an amount, a transfer under this share of it counts for nothing: a returned cent, gas, or
# a stranger's dust. Every test that counts transfers or counterparties leaves those out.
NEGLIGIBLE = 0.01
# A payment forwards a receipt if they differ by at most this share: a fee, or a mule's cut.
HOP_TOLERANCE = 0.25
# The receipt is one of the payer's last few transfers. Further back, some receipt always fits.
HOP_LOOK_BACK = 4
# Every coin is spent in the end, so only haste means anything.
COIN_HOLD_SECONDS = 86_400.0
# A conduit keeps at most this share: a cut of a tenth, and as much again for fees and for what is
# left over below a mixer's smallest deposit.
CONDUIT_KEEPS = 0.2
# It may pay this share more than it had, as prices move while the money waits, and send as much
# back to its payers.
CONDUIT_SLACK = 0.1
# An address with more receipts than this takes money from the public, and is no go-between.
PRIVATE_RECEIPTS = 64
# With coins, a smaller second output is change, and the transaction an everyday payment.
COIN_LARGE_PART = 0.2
# A go-between of a scatter-gather with more counterparties has a life of its own.
GO_BETWEEN_PAIRS = 6
# A conduit that sends this share of its largest receipt in one payment has not divided its money.
UNDIVIDED = 0.95
# A conduit that sweeps all into a service counts for this much of one. It may be a customer's
# deposit address, and people have a few of those.
SWEEPER_WEIGHT = 0.5
# One that another conduit paid counts for this much more. Ordinary money seldom takes two
# needless steps in a row.
RELAYED_WEIGHT = 1.0
# So many equal payments to one address count as one more conduit, and one more split. People repeat
# a payment a few times, but dozens of times only to fit a large sum through a mixer's fixed size,
# or under a limit.
INSTALMENTS_PER_CONDUIT = 20
# A layering is reported if ordinary traffic would make fewer than this many like it in the window.
LAYERING_CHANCE = 0.1
# A tree has about this many times more forms with each further node.
TREE_BRANCHES = 4
# Large trees are taken to grow this many times as readily as the window's small ones are seen to.
BRANCHING_MARGIN = 2.0
# Among accounts conduits are rare, unless the case itself is most of the window.
MOST_ODDS_ON_ACCOUNTS = 0.5
# A chain that starts with less than this many median transfers is dust.
CHAIN_DUST = 0.02
# A chain may be this much likelier, in nats, than one that chance makes once in the window.
CHAIN_MARGIN_NATS = 1.0


# How a flow grows: `communities/flows/growth.py`, `resting.py`

# An address's other transfers belong to a flow when this share of its money does.
FLOW_SHARE = 0.5
# The flow's money must also cover this share of what the address pays. Otherwise a tip would draw
# in anyone who has savings from before the window.
FLOW_COVER = 0.1
# Under this many median transfers, a receipt is dust however little the address has.
FLOW_DUST = 0.001
# A main source has put in this share of the most that any member has paid.
MAIN_SOURCE = 0.25
# What a main source pays so near its payment into the flow is the rest of the same haul.
SAME_OCCASION_SECONDS = 86_400.0
# Coins are followed from an address that got this share of the most that any member has paid.
LARGE_COIN = 0.01
# Money is remembered where this share of a flow rests, and has moved when this share of that has.
# It is small, because a patient thief peels a few hundred off many thousands.
RESTING_SHARE = 0.001


# Likely services: `graph/services.py`

# Counterparties that nobody but a service has.
SERVICE_CROWD = 1000
# Counterparties that a launderer has in a burst, and a service day after day, for this long.
SERVICE_MANY, SERVICE_LASTING_SECONDS = 100, 2 * 86_400.0
# Counterparties of a small service, and those of them that it both pays and is paid by.
SERVICE_SOME, SERVICE_TWO_WAY = 24, 5
# A transfer is dust if it is under a thousandth of the node's largest, and if all the node's
# transfers, were they as small, would not add up to a quarter of that one.
DUST_TIMES, DUST_TIMES_EACH = 1000, 4
# Strangers cannot make a node pay, and exchanges do pay crowds small sums, for gas. So a payment
# that returns nothing is dust only if all of them would not add up to a hundredth.
PAID_DUST_TIMES_EACH = 100


# An exchange's own work: `alerts/rules/exchanges.py`

# An exchange keeps its reserves in a handful of wallets: hot, warm and cold.
TREASURY_WALLETS = 5
# They are topped up as need arises, so less than this share comes back to its payer. A round trip
# of five hops that loses a twentieth at each still brings back three quarters.
TREASURY_RETURNED = 0.5
# The standard deviation of the logarithm of customers' amounts is 1.5 to 2.5. That of parts drawn
# evenly between nothing and some limit, weighed by their money, is 0.5.
CROWD_SPREAD = 0.8
# The largest transfers of a wallet, which may be with the exchange's other wallets.
CROWD_OWN_TRANSFERS = 3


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
