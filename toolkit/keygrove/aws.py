"""Reaching AWS as the role meant for a job."""

from __future__ import annotations

import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import cached_property
from typing import Any

import boto3
import botocore.session
from botocore.config import Config
from botocore.credentials import CredentialProvider, CredentialResolver, RefreshableCredentials
from botocore.exceptions import (
    BotoCoreError,
    ClientError,
    CredentialRetrievalError,
    NoCredentialsError,
    ParamValidationError,
    PartialCredentialsError,
    ProfileNotFound,
    SSOError,
    TokenRetrievalError,
)

from keygrove.context import TENANT_TAG
from keygrove.errors import AwsError

#: A boto3 client. boto3 builds its clients at run time, so they have no static type.
Client = Any

#: Asks a person for the MFA device and code with which to assume the given role.
MfaPrompt = Callable[[str], tuple[str, str]]

CLIENT_CONFIG = Config(retries={"mode": "standard", "max_attempts": 10}, max_pool_connections=32)

_KEPT_CLIENTS = 256
_EXPIRED = {
    "ExpiredToken",
    "ExpiredTokenException",
    "InvalidClientTokenId",
    "UnrecognizedClientException",
    "SignatureDoesNotMatch",
}


class NotAllowedError(AwsError):
    """The caller may not assume the role that a step runs as."""


def error_code(error: ClientError) -> str:
    return str(error.response.get("Error", {}).get("Code", ""))


def explain(error: BotoCoreError | ClientError) -> AwsError:
    """One sentence and the fix for a failed AWS call."""
    if isinstance(error, NoCredentialsError | PartialCredentialsError | ProfileNotFound):
        return AwsError(
            f"No AWS credentials were found ({error}).",
            advice="Set AWS_PROFILE or run `aws sso login`; to try keygrove without AWS, add --sandbox.",
        )
    if isinstance(error, SSOError | TokenRetrievalError | CredentialRetrievalError) or (
        isinstance(error, ClientError) and error_code(error) in _EXPIRED
    ):
        return AwsError(
            "Your AWS credentials have expired or are not valid.",
            advice="Sign in again, for example with `aws sso login`.",
        )
    if isinstance(error, ClientError):
        reason = str(error.response.get("Error", {}).get("Message", "")).rstrip(".")
        return AwsError(f"AWS refused {error.operation_name} with {error_code(error)}: {reason}.")
    if isinstance(error, ParamValidationError):
        return AwsError(f"The request was not sent to AWS. {' '.join(str(error).split())}.")
    return AwsError(f"AWS could not be reached: {str(error).rstrip('.')}.")


class Cloud:
    """Clients for AWS, each acting as one role. Safe to share between threads.

    The caller's own credentials are used if they already are that role; otherwise the role is assumed.
    `through` lists, for a role, others that it trusts: a caller whom it refuses goes by way of one of those.
    """

    sandbox = False

    def __init__(
        self,
        session: boto3.Session | None = None,
        *,
        mfa_prompt: MfaPrompt | None = None,
        through: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        self._given = session
        self._mfa_prompt = mfa_prompt
        self._through = through or {}
        self._lock = threading.RLock()
        self._caller: str | None = None
        self._sessions: OrderedDict[tuple[str, str | None], boto3.Session] = OrderedDict()
        self._sts_clients: OrderedDict[str, Client] = OrderedDict()
        self._clients: OrderedDict[tuple[str, str, str, str | None], Client] = OrderedDict()

    def now(self) -> datetime:
        return datetime.now(UTC)

    def sleep(self, seconds: float) -> None:
        """Wait for AWS, by the clock of `now`."""
        time.sleep(seconds)

    def client(self, service: str, region: str, role: str, *, tenant: str | None = None) -> Client:
        """A client acting as the role with ARN `role`. `tenant` tags the session of a shared role."""
        with self._lock:
            return _kept(
                self._clients,
                (service, region, role, tenant),
                lambda: self._connect(service, region, role, tenant),
            )

    def session(self, region: str, role: str, *, tenant: str | None = None) -> boto3.Session:
        """A session acting as `role`, renewed before it expires. `region` picks the STS endpoint."""
        with self._lock:
            return _kept(self._sessions, (role, tenant), lambda: self._open(region, role, tenant))

    def is_caller(self, region: str, role: str) -> bool:
        """Whether the caller's own credentials are already a session of `role`."""
        # A session ARN leaves out the role's path.
        _, partition, _, _, account, resource = role.split(":", 5)
        prefix = f"arn:{partition}:sts::{account}:assumed-role/{resource.rsplit('/', 1)[-1]}/"
        return self.caller(region).startswith(prefix)

    def caller(self, region: str) -> str:
        """The ARN of the caller's own credentials."""
        with self._lock:
            if self._caller is None:
                try:
                    # Few attempts, since botocore retries expired credentials too, and this call finds them.
                    few = Config(retries={"mode": "standard", "total_max_attempts": 3})
                    sts = self._base.client("sts", region, config=few)
                    self._caller = str(sts.get_caller_identity()["Arn"])
                except (BotoCoreError, ClientError) as error:
                    raise explain(error) from error
            return self._caller

    def _connect(self, service: str, region: str, role: str, tenant: str | None) -> Client:
        return self.session(region, role, tenant=tenant).client(service, region, config=CLIENT_CONFIG)

    @cached_property
    def _base(self) -> boto3.Session:
        """Opened on first use, since a missing profile fails at once."""
        return self._given or boto3.Session()

    def _sts(self, region: str) -> Client:
        return _kept(
            self._sts_clients, region, lambda: self._base.client("sts", region, config=CLIENT_CONFIG)
        )

    def _open(self, region: str, role: str, tenant: str | None) -> boto3.Session:
        if self.is_caller(region, role) and tenant is None:
            return self._base
        try:
            return self._assumed(self._sts(region), region, role, tenant)
        except NotAllowedError:
            for trusted in self._through.get(role, ()):
                with suppress(NotAllowedError):
                    return self._assumed(self.client("sts", region, trusted), region, role, tenant)
            raise

    def _assumed(self, sts: Client, region: str, role: str, tenant: str | None) -> boto3.Session:
        def renew() -> dict[str, str]:
            issued = self._assume(sts, region, role, tenant)
            return {
                "access_key": issued["AccessKeyId"],
                "secret_key": issued["SecretAccessKey"],
                "token": issued["SessionToken"],
                "expiry_time": issued["Expiration"].isoformat(),
            }

        core = botocore.session.Session(profile=self._base._session.profile)
        credentials = RefreshableCredentials.create_from_metadata(renew(), renew, "assume-role")
        core.register_component("credential_provider", CredentialResolver([_Given(credentials)]))
        core.register_component("data_loader", self._base._session.get_component("data_loader"))
        return session_on(core, region)

    def _assume(self, sts: Client, region: str, role: str, tenant: str | None) -> Any:
        request: dict[str, Any] = {"RoleArn": role, "RoleSessionName": "keygrove"}
        if tenant is not None:
            request["Tags"] = [{"Key": TENANT_TAG, "Value": tenant}]
        try:
            try:
                return sts.assume_role(**request)["Credentials"]
            except ClientError as error:
                # Only an IAM user can present a code; a role's MFA is its identity provider's business.
                if error_code(error) != "AccessDenied" or not self._mfa_prompt:
                    raise
                if ":user/" not in self.caller(region) or role in self._through:
                    raise
                request["SerialNumber"], request["TokenCode"] = self._mfa_prompt(role)
                return sts.assume_role(**request)["Credentials"]
        except ClientError as error:
            if error_code(error) != "AccessDenied":
                raise explain(error) from error
            if "MultiFactorAuthentication failed" in str(error):
                raise AwsError(
                    "AWS did not accept that MFA code.",
                    advice="Check the device's ARN, and use a fresh code.",
                ) from error
            if tenant is None and "sts:TagSession" in str(error):
                raise NotAllowedError(
                    f"Your session has transitive tags, and {role} accepts no session tags.",
                    advice="With EKS Pod Identity, set disableSessionTags on the association.",
                ) from error
            raise self._not_allowed(region, role) from error
        except BotoCoreError as error:
            raise explain(error) from error

    def _not_allowed(self, region: str, role: str) -> NotAllowedError:
        caller = self.caller(region)
        yours, wanted = caller.split(":")[4], role.split(":")[4]
        where = f", in account {yours} and not {wanted}," if yours != wanted else ""
        return NotAllowedError(
            f"This step runs as {role}, and you are {caller}{where} and may not assume it.",
            advice="Switch to credentials that may (AWS_PROFILE), or have that role's holder run it.",
        )


def session_on(core: botocore.session.Session, region: str) -> boto3.Session:
    """A boto3 session on a botocore one that shares its loader, and so the parsed service models."""
    session = boto3.Session(botocore_session=core, region_name=region)
    # Every boto3 session adds its own folder to the loader's list.
    paths = core.get_component("data_loader").search_paths
    paths[:] = dict.fromkeys(paths)
    return session


class _Given(CredentialProvider):  # type: ignore[misc]
    def __init__(self, credentials: RefreshableCredentials) -> None:
        self._credentials = credentials

    def load(self) -> RefreshableCredentials:
        return self._credentials


def _kept(cache: OrderedDict[Any, Any], key: object, make: Callable[[], Any]) -> Any:
    """Keeps the most recently used, since a run over 100,000 tenants cannot hold a client for each."""
    if key not in cache:
        cache[key] = make()
        if len(cache) > _KEPT_CLIENTS:
            cache.popitem(last=False)
    cache.move_to_end(key)
    return cache[key]
