"""What a watchlist says about an address."""

import msgspec


class Tag(msgspec.Struct, frozen=True):
    """All fields but `watch` are those of a GraphSense tag."""

    address: str
    label: str = ""  # "WannaCry"
    category: str = ""  # what kind of entity it is: "exchange"
    abuse: str = ""  # what it is accused of: "ransomware"
    source: str = ""  # where the claim comes from
    watch: bool | None = None  # whether to watch it; None leaves that to the category
