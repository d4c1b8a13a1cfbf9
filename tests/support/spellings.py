"""Addresses in several spellings, from their specifications and their libraries' examples."""

ETHEREUM = "0x5aaeb6053f3e94c9b9a09f33669435e7ef1beaed"
CHECKSUMMED = "0x5aAeb6053F3E94C9b9A09f33669435E7Ef1BeAed"  # EIP-55
BECH32 = "bc1qw508d6qejxtdg4y5r3zarvary0c5xw7kv8f3t4"  # BIP 173
TAPROOT = "bc1p0xlxvlhemja6c4dqv22uapctqupfhlxm9h8z3k2e72q4k9hcz7vqzk5jj0"  # BIP 350
BARE_CASH = "qpm2qsznhks23z7629mms6s4cwef74vcwvy22gdx6a"
CASH, LEGACY = f"bitcoincash:{BARE_CASH}", "1BpEi6DfDAUFd7GtittLSdBeYJvcoaVggu"
TRON, TRON_HEX = "TR7NHqjeKQxGTCi8q8ZY4pL8otSzgjLj6t", "41a614f803b6fd780986a42c78ec9c7f77e6ded13c"
XRP, X_ADDRESS = (
    "rGWrZyQqhTp9Xu7G5Pkayo7bXjH4k4QYpf",
    "XVLhHMPHU98es4dbozjVtdWzVrDjtV18pX8yuPT7y4xaEHi",
)
TON = "0:ca6e321c7cce9ecedf0a8ca2492ec8592494aa5fb5ce0387dff96ef6af982a3e"

# The one spelling, and the others.
SPELLINGS = {
    ETHEREUM: [
        CHECKSUMMED,
        ETHEREUM.upper(),
        *(prefix + CHECKSUMMED[2:] for prefix in ("\\x", "ronin:", "xdc")),
        f"\\x{ETHEREUM[2:]}",
    ],
    "0x" + "ab" * 32: ["0x" + "AB" * 32],
    BECH32: [BECH32.upper(), BECH32.capitalize()],
    TAPROOT: [TAPROOT.upper()],
    CASH: [BARE_CASH, BARE_CASH.upper(), CASH.upper()],
    TRON: [TRON_HEX, TRON_HEX.upper(), f"0x{TRON_HEX}", f"\\x{TRON_HEX}"],
    "T9yD14Nj9j7xAB4dbGeiX9h8unkKHxuWwb": ["41" + "0" * 40],
    XRP: [X_ADDRESS],
    "GA7QYNF7SOWQ3GLR2BGMZEHXAVIRZA4KVWLTJJFC7MGXUA74P7UJVSGZ": [
        "MA7QYNF7SOWQ3GLR2BGMZEHXAVIRZA4KVWLTJJFC7MGXUA74P7UJVAAAAAAAAAAAAAJLK"  # SEP-23
    ],
    TON: ["EQDKbjIcfM6ezt8KjKJJLshZJJSqX7XOA4ff-W72r5gqPrHF", TON.upper()],
}
# A legacy address, and the form that its own chain has since.
TWINS = [
    (LEGACY, CASH),
    (
        "3CWFddi6m4ndiGyKqzYvsFYagqDLPVMTzC",
        "bitcoincash:ppm2qsznhks23z7629mms6s4cwef74vcwvn0h829pq",
    ),
    ("3MSvaVbVFFLML86rt5eqgA9SvW23upaXdY", "MTf4tP1TCNBn8dNkyxeBVoPrFCcVzxJvvh"),
]
