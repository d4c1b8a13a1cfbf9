"""Links that lead from other places into the dashboard, and from it to a block explorer."""

from urllib.parse import quote


def alert_link(base_url: str, alert_id: str) -> str:
    """The URL of an alert's page in the dashboard at `base_url`."""
    return f"{base_url.rstrip('/')}/#/alerts/{quote(alert_id, safe='')}"


def explorer_link(template: str, name: str) -> str:
    """`template` with an address or a transaction id in place of `{}`."""
    return template.replace("{}", quote(name, safe=""))
