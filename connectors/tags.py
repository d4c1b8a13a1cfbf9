"""What a watchlist says about an address."""

import msgspec


class Tag(msgspec.Struct, frozen=True):
    """The fields are those of a GraphSense tag."""

    address: str
    label: str = ""  # "WannaCry"
    category: str = ""  # what kind of entity it is: "exchange"
    abuse: str = ""  # what it is accused of: "ransomware"
    source: str = ""  # where the claim comes from
