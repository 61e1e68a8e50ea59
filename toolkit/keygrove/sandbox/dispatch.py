"""From a request to the function that answers it.

An operation is simulated if one of its service's modules has a function of its name. That function's
keyword parameters are the parameters simulated, so any other gets an error and is never ignored.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any

from botocore import xform_name
from botocore.model import OperationModel

from keygrove.context import TENANT_TAG
from keygrove.sandbox import cloudhsm, events, sts, trail
from keygrove.sandbox.call import Call, Reply
from keygrove.sandbox.credentials import Session, authenticate, read_signature
from keygrove.sandbox.dynamodb import items, tables
from keygrove.sandbox.faults import Attempt, Faults
from keygrove.sandbox.iam import policies, roles
from keygrove.sandbox.iam.records import Caller
from keygrove.sandbox.kms import aliases, crypto, grants, imports, keys, lifecycle, rotation, stores
from keygrove.sandbox.models import service_model
from keygrove.sandbox.refusal import BROKEN, Refusal, not_simulated
from keygrove.sandbox.state import State
from keygrove.sandbox.wire import HttpReply, HttpRequest, code_of, read_request, write_refusal, write_reply

SERVICES = {
    "kms": (crypto, keys, lifecycle, aliases, grants, rotation, imports, stores),
    "dynamodb": (items, tables),
    "iam": (roles, policies),
    "sts": (sts,),
    "cloudhsmv2": (cloudhsm,),
    "events": (events,),
}
_SIGNING_NAMES = {"cloudhsm": "cloudhsmv2"}

Handler = Callable[..., Reply | None]


@cache
def handler_of(service: str, operation: str) -> tuple[Handler, frozenset[str]]:
    for module in SERVICES[service]:
        if handler := getattr(module, xform_name(operation), None):
            return handler, frozenset(inspect.signature(handler).parameters)
    raise not_simulated(f"{service}:{operation}")


def answer(state: State, faults: Faults, request: HttpRequest, request_id: str) -> HttpReply:
    model = None
    try:
        signature = read_signature(request)
        service = _SIGNING_NAMES.get(signature.service, signature.service)
        if service not in SERVICES:
            raise not_simulated(f"the service {service}")
        model = service_model(service)
        session = authenticate(state.secret, request, signature)
        operation, parameters = read_request(model, request)
        attempt = Attempt(service, operation.name, signature.region, session.principal, parameters)
        return write_reply(operation, _run(state, faults, session, operation, attempt), request_id)
    except Refusal as refusal:
        return write_refusal(model, refusal, request_id)
    except Exception as error:
        broken = Refusal(BROKEN, f"The keygrove sandbox failed with {type(error).__name__}: {error}")
        return write_refusal(model, broken, request_id)


def _run(
    state: State, faults: Faults, session: Session, operation: OperationModel, attempt: Attempt
) -> Reply | None:
    refusal = lost_reply = reply = None
    try:
        # Outside the transaction, since a test's hook may make calls of its own.
        lost_reply = faults.run(attempt)
    except Refusal as fault:
        refusal = fault
    with state.transaction():
        call = Call(state, faults, Caller.of(state, session), attempt.region, attempt.operation)
        if refusal is None:
            try:
                with state.all_or_nothing():
                    reply = _handle(call, attempt)
            except Refusal as error:
                refusal = error
        given = attempt.parameters
        trail.record(
            state,
            principal=session.principal,
            tenant=call.caller.tags.get(TENANT_TAG),
            service=attempt.service,
            operation=attempt.operation,
            region=attempt.region,
            resources=call.resources,
            context=given.get("EncryptionContext") or given.get("SourceEncryptionContext", {}),
            outcome=code_of(operation.service_model, refusal) if refusal else "ok",
        )
    if failure := lost_reply or refusal:
        raise failure
    return reply


def _handle(call: Call, attempt: Attempt) -> Reply | None:
    handler, accepted = handler_of(attempt.service, attempt.operation)
    arguments: dict[str, Any] = {}
    for name, value in attempt.parameters.items():
        if xform_name(name) not in accepted:
            raise not_simulated(f"the parameter {name} of {attempt.service}:{attempt.operation}")
        arguments[xform_name(name)] = value
    return handler(call, **arguments)
