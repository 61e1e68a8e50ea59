"""Why an envelope could not be made or opened. Only the last two are worth trying again."""

from __future__ import annotations

from keygrove.errors import InputError, KeygroveError


class AccessDeniedError(KeygroveError):
    """A policy denies this role, or the grant that allowed it was revoked."""


class KeyDisabledError(KeygroveError):
    """The tenant key is disabled, or its imported material has been taken out of KMS."""


class TenantSuspendedError(KeyDisabledError):
    """The tenant is suspended."""


class PendingDeletionError(KeygroveError):
    """The tenant key is to be deleted, or the tenant is being shredded. Both can still be cancelled."""


class ShreddedError(KeygroveError):
    """The key was destroyed on purpose: the tenant is shredded, or the key version erased."""


class SubjectForgottenError(ShreddedError):
    """The data subject's key was destroyed by `forget`."""


class KeyNotFoundError(KeygroveError):
    """The key store or KMS has no such key, and no record of destroying it."""


class WrongTenantError(KeygroveError):
    """The envelope belongs to another environment, tenant, collection or data subject."""


class TamperedError(KeygroveError):
    """The envelope is not as it was written."""


class ContextMismatchError(TamperedError):
    """The object id or the context is not the one given to `encrypt`, or the commitment was altered."""


class NotAnEnvelopeError(TamperedError, InputError):
    """The input does not begin as an envelope does."""


class ThrottledError(KeygroveError):
    """AWS kept throttling the request."""


class UnavailableError(KeygroveError):
    """AWS could not be reached or failed, in every region that holds the key."""
