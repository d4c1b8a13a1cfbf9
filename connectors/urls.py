"""Checking a URL in a setting, without the means to request it."""

from urllib.parse import urlsplit


def check_url(key: str, url: str) -> None:
    """Raise `ValueError` unless the setting `key` is an http or https URL."""
    try:
        parts = urlsplit(url)
        sound = parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        sound = False
    if not (sound and url.isascii() and url.isprintable() and " " not in url):
        # The URL is not quoted, since it may hold a password.
        raise ValueError(f"{key} must be a URL like http://HOST:PORT/PATH, in ASCII without spaces")
