"""Multi-tenant key management on AWS."""

from importlib import import_module
from typing import TYPE_CHECKING

from keygrove.errors import InputError, KeygroveError

__version__ = "1.0.0"
__all__ = [
    "AccessDeniedError",
    "AssumeRole",
    "Collection",
    "ConflictError",
    "ContextMismatchError",
    "Health",
    "InputError",
    "KeyDisabledError",
    "KeyNotFoundError",
    "KeygroveError",
    "Keyring",
    "Metrics",
    "NotAnEnvelopeError",
    "PendingDeletionError",
    "ShreddedError",
    "Subject",
    "SubjectForgottenError",
    "TamperedError",
    "TenantSuspendedError",
    "ThrottledError",
    "UnavailableError",
    "WrongTenantError",
    "from_json",
    "read_header",
    "split_envelope",
    "to_json",
]

if TYPE_CHECKING:
    from keygrove.envelope.errors import (
        AccessDeniedError,
        ContextMismatchError,
        KeyDisabledError,
        KeyNotFoundError,
        NotAnEnvelopeError,
        PendingDeletionError,
        ShreddedError,
        SubjectForgottenError,
        TamperedError,
        TenantSuspendedError,
        ThrottledError,
        UnavailableError,
        WrongTenantError,
    )
    from keygrove.envelope.format import from_json, read_header, split_envelope, to_json
    from keygrove.envelope.keyring import Collection, Health, Keyring, Subject
    from keygrove.envelope.metrics import Metrics
    from keygrove.envelope.routes import AssumeRole
    from keygrove.envelope.store import ConflictError
else:

    def __getattr__(name):
        """Loads the runtime on first use: boto3 takes longer to import than `keygrove --help` may."""
        if name in __all__:
            # The lightest first.
            for part in ("errors", "format", "store", "routes", "keyring", "metrics"):
                if found := getattr(import_module(f"keygrove.envelope.{part}"), name, None):
                    return found
        raise AttributeError(f"module 'keygrove' has no attribute {name!r}")

    def __dir__():
        return [*__all__, "__version__"]
