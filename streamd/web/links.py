"""Links that lead from other places into the dashboard."""

from urllib.parse import quote


def alert_link(base_url: str, alert_id: str) -> str:
    """The URL of an alert's page in the dashboard at `base_url`."""
    return f"{base_url.rstrip('/')}/#/alerts/{quote(alert_id, safe='')}"
