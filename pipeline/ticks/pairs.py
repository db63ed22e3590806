"""The two currencies in a pair's name."""

import re

from pipeline.errors import InputError

_PAIR = re.compile(
    r"([A-Z0-9]{2,10})[/\-_.: ]([A-Z0-9]{2,10})"
    r"|([A-Z]{3})([A-Z]{3})(?:=X)?"
    r"|([A-Z0-9]{2,10})(USDT|USDC|USD|EUR|BTC|ETH)"
)


def currencies(pair: str) -> tuple[str, str]:
    """The currency that is priced, and the one that the price is in.

    >>> currencies("eurusd"), currencies("GBP/JPY"), currencies("BTCUSDT")
    (('EUR', 'USD'), ('GBP', 'JPY'), ('BTC', 'USDT'))
    """
    match = _PAIR.fullmatch(pair.strip().upper())
    found = [name for name in match.groups() if name] if match else []
    if len(set(found)) != 2:
        raise InputError(f"{pair[:40]!r} is not a currency pair; name it like EURUSD or BTC/USDT")
    return found[0], found[1]
