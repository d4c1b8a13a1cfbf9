"""Links that lead from other places into the dashboard, and from it to a block explorer."""

from urllib.parse import quote


def alert_link(base_url: str, alert_id: str) -> str:
    return f"{base_url.rstrip('/')}/#/alerts/{quote(alert_id, safe='')}"


def explorer_link(template: str, name: str) -> str:
    return template.replace("{}", quote(name, safe=""))
