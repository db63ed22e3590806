"""Which release and which settings made a result. Parquet files, state files and pages hold it."""

from typing import Any, NamedTuple, Self

import msgspec

from pipeline.settings import Settings
from pipeline.settings.writing import without_secrets
from pipeline.storage.lenient import stored_settings
from pipeline.version import __version__

PARQUET_KEY = "olsen"


class Provenance(NamedTuple):
    """`settings` never include `[kafka]` and `[registry]`, which may hold secrets."""

    settings: Settings
    version: str = __version__
    only_accepted: bool = False

    def encode(self) -> bytes:
        """As JSON."""
        public = without_secrets(self.settings)
        fields = {"version": self.version, "settings": public, "only_accepted": self.only_accepted}
        return msgspec.json.encode(fields)

    @classmethod
    def decode(cls, data: bytes | None) -> Self | None:
        """None if nothing was recorded, or nothing that this release can read."""
        try:
            fields: dict[str, Any] = msgspec.json.decode(data or b"")
            settings = stored_settings(fields["settings"])
            return cls(settings, str(fields["version"]), bool(fields.get("only_accepted")))
        except (ValueError, TypeError, LookupError, AttributeError, RecursionError):
            return None
