"""Settings of the dashboard."""

from connectors.section import Section


class DashboardSettings(Section, frozen=True):
    """The `[dashboard]` table."""

    url: str = ""  # where people reach the dashboard, for links in alerts; empty: `server.listen`
    transaction_url: str = ""  # a block explorer's page, with {} in place of the transaction id
    address_url: str = ""  # the same for an address

    def __post_init__(self) -> None:
        for key in self.__struct_fields__:
            value = getattr(self, key)
            if value and not value.startswith(("http://", "https://")):
                raise ValueError(f"{key} must start with http:// or https://")
            if value and key != "url" and "{}" not in value:
                raise ValueError(f"{key} needs {{}} where the id or address goes")
