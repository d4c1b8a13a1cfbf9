"""Names and numbers as they stand in an alert's sentence."""


def short(name: str) -> str:
    """A whole address, so that it can be searched for, but not a name of any length."""
    return name if len(name) <= 80 else f"{name[:79]}…"


def amount(value: float, unit: str) -> str:
    """Four significant digits or every whole one, and never an exponent."""
    magnitude = int(f"{value:e}".partition("e")[2] or 0)
    text = f"{value:,.{max(0, 3 - magnitude)}f}"
    return f"{text.rstrip('0').rstrip('.') if '.' in text else text} {unit}".rstrip()


def percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.0095 else f"{amount(float(f'{100 * share:.1g}'), '')}%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
