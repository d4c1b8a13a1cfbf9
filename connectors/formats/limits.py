"""How much a record may hold. Each limit is far above real data, and docs/formats.md lists it."""

RECORD_BYTES = 128 << 20  # a full block from `getblock HASH 3`, pretty-printed, is under a third
ROW_BYTES = 4 << 20  # one line of a table
WRAPPERS = 16  # envelopes and arrays around a record
LEGS = 200_000  # inputs, or outputs, of a transaction; a block has no room for this many
NAME_BYTES = 1024  # a node's name, or an id
ATTRIBUTES = 64  # of one record
WEIGHT = 1e100  # sums and squares of weights must stay finite
SATOSHI = 2**63 - 1  # in one output, on any chain
BITCOIN_SATOSHI = 21_000_000 * 10**8
FIRST_TIME, LAST_TIME = -62_135_596_800.0, 253_402_300_799.0  # the years 1 to 9999
EXPANSION = 500  # decompressed bytes for each compressed one,
EXPANSION_GRACE_BYTES = 32 << 20  # not counting these
BLANK_BYTES = 4 << 20  # of blank lines and spaces in a row
WHOLE_FILE_BYTES = 256 << 20  # graph files and watchlists, which are parsed in memory
EXACT_INTEGERS = 2**53  # a float holds every whole number up to here
