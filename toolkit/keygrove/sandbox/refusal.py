"""Errors as AWS sends them."""

from __future__ import annotations

from typing import Any, Final

#: Errors that any service can give, as the JSON protocol and then the query protocol spell them.
COMMON: Final = {
    "AccessDeniedException": "AccessDenied",
    "ValidationException": "ValidationError",
    "ThrottlingException": "Throttling",
    "UnrecognizedClientException": "InvalidClientTokenId",
    "InvalidSignatureException": "SignatureDoesNotMatch",
    "ExpiredTokenException": "ExpiredToken",
    "MissingAuthenticationTokenException": "MissingAuthenticationToken",
    "SerializationException": "MalformedQueryString",
    "UnknownOperationException": "InvalidAction",
    "ServiceUnavailable": "ServiceUnavailable",
}
#: The sandbox's own codes. No SDK retries them.
NOT_SIMULATED: Final = "SandboxNotSimulated"
INTERRUPTED: Final = "SandboxInterrupted"
BROKEN: Final = "SandboxInternalError"


class Refusal(Exception):
    """An error reply. `members` are the error's other fields in the service model."""

    def __init__(self, code: str, message: str, **members: Any) -> None:
        super().__init__(f"{code}: {message}")
        self.code = code
        self.message = message
        self.members = members


def invalid(message: str) -> Refusal:
    return Refusal("ValidationException", message)


def not_simulated(what: str) -> Refusal:
    return Refusal(NOT_SIMULATED, f"The keygrove sandbox does not simulate {what}.")
