"""HTML and SVG built from parts, so that text can only ever be text."""

import re
from collections.abc import Iterable
from html import escape

# XML cannot hold the control characters; the others can make one name look like another.
_UNSAFE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f\u202a-\u202e\u2066-\u2069\ufffe\uffff]")


class Markup(str):
    """Text that is escaped already."""


Content = str | Iterable["Content"] | None


def tag(name: str, /, *children: Content, **attributes: object) -> Markup:
    """An element. `class_` stands for `class`, and `stroke_width` for `stroke-width`."""
    pairs = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(visible(_text(value)))}"'
        for key, value in attributes.items()
    )
    return Markup(f"<{name}{pairs}>{_joined(children)}</{name}>")


def visible(text: str) -> str:
    """Control characters written out as `\\u0007`."""
    return _UNSAFE.sub(lambda match: f"\\u{ord(match[0]):04x}", text)


def _text(value: object) -> str:
    return f"{value:.1f}" if isinstance(value, float) else str(value)


def _joined(content: Content) -> str:
    if isinstance(content, str):
        return content if isinstance(content, Markup) else escape(visible(content))
    return "".join(map(_joined, content or ()))
