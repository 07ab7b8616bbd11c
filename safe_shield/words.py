"""Counts, as a report says them."""


def some(count: int, noun: str) -> str:
    """Return "1 crash", or "1,200 crashes"."""
    ending = "" if count == 1 else "es" if noun.endswith("sh") else "s"
    return f"{count:,} {noun}{ending}"
