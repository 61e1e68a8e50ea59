"""CloudHSM key stores."""

from __future__ import annotations

import secrets

from keygrove.sandbox.call import Call, Reply
from keygrove.sandbox.cloudhsm import Cluster, hash_password
from keygrove.sandbox.kms import access
from keygrove.sandbox.kms.records import CustomKeyStore, Key
from keygrove.sandbox.refusal import Refusal, invalid, not_simulated

_MOST_STORES = 10
_LOGIN_ATTEMPTS = 5
_MISCONFIGURED = "CloudHsmClusterInvalidConfigurationException"


def _find(call: Call, store_id: str) -> CustomKeyStore:
    if (store := call.state.get(CustomKeyStore, call.arn("kms", store_id))) is None:
        raise Refusal("CustomKeyStoreNotFoundException", f"There is no custom key store {store_id}.")
    return store


def _open(call: Call, store_id: str) -> CustomKeyStore:
    call.authorise(f"kms:{call.operation}")
    return _find(call, store_id)


def _require(store: CustomKeyStore, *connections: str) -> None:
    if store.connection not in connections:
        raise Refusal("CustomKeyStoreInvalidStateException", f"{store.store_id} is {store.connection}.")


def _check_name(call: Call, name: str) -> None:
    if any(store.name == name for store in call.state.each(CustomKeyStore, call.arn("kms"))):
        raise Refusal("CustomKeyStoreNameInUseException", f"The name {name} is in use.")


def _active_cluster(call: Call, cluster_id: str) -> Cluster:
    call.authorise("cloudhsm:DescribeClusters")
    if (cluster := call.state.get(Cluster, call.arn("cloudhsm", f"cluster/{cluster_id}"))) is None:
        raise Refusal("CloudHsmClusterNotFoundException", f"There is no cluster {cluster_id}.")
    if cluster.status != "ACTIVE":
        raise Refusal("CloudHsmClusterNotActiveException", f"{cluster_id} is {cluster.status}.")
    return cluster


def store_for_new_key(call: Call, store_id: str) -> CustomKeyStore:
    store = _find(call, store_id)
    _require(store, "CONNECTED")
    cluster = call.state.get(Cluster, store.cluster)
    if cluster is None or len({hsm.zone for hsm in cluster.hsms}) < 2:
        raise Refusal(_MISCONFIGURED, "Creating a key needs two active HSMs in different Availability Zones.")
    return store


def create_custom_key_store(
    call: Call,
    *,
    custom_key_store_name: str,
    cloud_hsm_cluster_id: str | None = None,
    trust_anchor_certificate: str | None = None,
    key_store_password: str | None = None,
    custom_key_store_type: str = "AWS_CLOUDHSM",
) -> Reply:
    call.authorise("kms:CreateCustomKeyStore")
    if custom_key_store_type != "AWS_CLOUDHSM":
        raise not_simulated("external key stores")
    if not (cloud_hsm_cluster_id and trust_anchor_certificate and key_store_password):
        raise invalid("CloudHsmClusterId, TrustAnchorCertificate and KeyStorePassword are required.")
    role = "AWSServiceRoleForKeyManagementServiceCustomKeyStores"
    access.authorise_service_role(call, "cks.kms.amazonaws.com", role)
    _check_name(call, custom_key_store_name)
    cluster = _active_cluster(call, cloud_hsm_cluster_id)
    stores = list(call.state.each(CustomKeyStore, call.arn("kms")))
    if any(store.cluster == cluster.id for store in stores):
        raise Refusal("CloudHsmClusterInUseException", f"{cloud_hsm_cluster_id} already has a key store.")
    if len(stores) >= _MOST_STORES:
        raise Refusal("LimitExceededException", f"A region can have {_MOST_STORES} custom key stores.")
    if len(cluster.subnets) < 2:
        raise Refusal(_MISCONFIGURED, "The cluster needs private subnets in two Availability Zones.")
    if trust_anchor_certificate.split() != (cluster.trust_anchor or "").split():
        raise Refusal("IncorrectTrustAnchorException", "This is not the trust anchor of the cluster.")
    store = CustomKeyStore(
        id=call.arn("kms", f"cks-{secrets.token_hex(9)[:17]}"),
        name=custom_key_store_name,
        cluster=cluster.id,
        trust_anchor=trust_anchor_certificate,
        password_hash=hash_password(call.state, key_store_password),
        created=call.now,
    )
    call.state.put(store)
    return {"CustomKeyStoreId": store.store_id}


def _entry(store: CustomKeyStore) -> Reply:
    return {
        "CustomKeyStoreId": store.store_id,
        "CustomKeyStoreName": store.name,
        "CloudHsmClusterId": store.cluster_id,
        "TrustAnchorCertificate": store.trust_anchor,
        "ConnectionState": store.connection,
        "ConnectionErrorCode": store.error if store.connection == "FAILED" else None,
        "CreationDate": store.created,
        "CustomKeyStoreType": "AWS_CLOUDHSM",
    }


def describe_custom_key_stores(
    call: Call,
    *,
    custom_key_store_id: str | None = None,
    custom_key_store_name: str | None = None,
    limit: int = 100,
    marker: str | None = None,
) -> Reply:
    call.authorise("kms:DescribeCustomKeyStores")
    if custom_key_store_id and custom_key_store_name:
        raise invalid("Give CustomKeyStoreId or CustomKeyStoreName, not both.")
    stores = [
        store
        for store in call.state.each(CustomKeyStore, call.arn("kms"))
        if custom_key_store_id in (None, store.store_id) and custom_key_store_name in (None, store.name)
    ]
    if not stores and (wanted := custom_key_store_id or custom_key_store_name):
        raise Refusal("CustomKeyStoreNotFoundException", f"There is no custom key store {wanted}.")
    return access.listing(call, "CustomKeyStores", stores, lambda s: s.id, _entry, marker=marker, limit=limit)


def _log_in(cluster: Cluster, store: CustomKeyStore) -> str | None:
    """KMS's attempt to log in as kmsuser: the connection error code, or None."""
    user = cluster.kmsuser
    if cluster.connection_fault:
        return cluster.connection_fault
    if not cluster.hsms:
        return "INSUFFICIENT_CLOUDHSM_HSMS"
    if user is None:
        return "USER_NOT_FOUND"
    if user.failed_logins >= _LOGIN_ATTEMPTS:
        return "USER_LOCKED_OUT"
    if user.password_hash != store.password_hash:
        user.failed_logins += 1
        return "INVALID_CREDENTIALS"
    if user.logged_in:
        return "USER_LOGGED_IN"
    # KMS changes the password to one that only it knows.
    user.password_hash = store.password_hash = secrets.token_hex(32)
    user.failed_logins = 0
    return None


def connect_custom_key_store(call: Call, *, custom_key_store_id: str) -> None:
    store = _open(call, custom_key_store_id)
    if store.connection in ("CONNECTED", "CONNECTING"):
        return
    _require(store, "DISCONNECTED")
    if cluster := call.state.get(Cluster, store.cluster):
        store.error = _log_in(cluster, store)
        call.state.put(cluster)
    else:
        store.error = "CLUSTER_NOT_FOUND"
    store.connection, store.settles = "CONNECTING", call.now + call.faults.connection_seconds
    call.state.put(store)


def disconnect_custom_key_store(call: Call, *, custom_key_store_id: str) -> None:
    store = _open(call, custom_key_store_id)
    _require(store, "CONNECTED", "CONNECTING", "FAILED")
    store.connection, store.error, store.settles = "DISCONNECTED", None, None
    call.state.put(store)


def update_custom_key_store(
    call: Call,
    *,
    custom_key_store_id: str,
    new_custom_key_store_name: str | None = None,
    key_store_password: str | None = None,
    cloud_hsm_cluster_id: str | None = None,
) -> None:
    store = _open(call, custom_key_store_id)
    if key_store_password or cloud_hsm_cluster_id:
        _require(store, "DISCONNECTED")
    if new_custom_key_store_name and new_custom_key_store_name != store.name:
        _require(store, "DISCONNECTED", "CONNECTED")
        _check_name(call, new_custom_key_store_name)
        store.name = new_custom_key_store_name
    if cloud_hsm_cluster_id and _active_cluster(call, cloud_hsm_cluster_id).id != store.cluster:
        raise Refusal("CloudHsmClusterNotRelatedException", "The clusters do not share a backup history.")
    if key_store_password:
        store.password_hash = hash_password(call.state, key_store_password)
    call.state.put(store)


def delete_custom_key_store(call: Call, *, custom_key_store_id: str) -> None:
    store = _open(call, custom_key_store_id)
    if any(key.store_id == store.store_id for key in call.state.each(Key, call.arn("kms"))):
        raise Refusal("CustomKeyStoreHasCMKsException", f"{store.store_id} still contains keys.")
    _require(store, "DISCONNECTED")
    call.state.delete(store)
