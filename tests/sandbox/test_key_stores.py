from datetime import timedelta

import pytest

from keygrove.errors import InputError, RefusedError
from keygrove.sandbox import certificates
from support.hierarchies import blueprint_of, hierarchy_text
from support.sandbox import key_state, refused, round_trip

SUBNETS = ["subnet-0a1b2c3d4e5f60718", "subnet-0f1e2d3c4b5a69788"]
CLUSTER, STORE = "cluster-abcdefghijk", "cks-0123456789abcdef0"
INVALID = "CloudHsmInvalidRequestException"


def prepare(sandbox, settings):
    root = f"root: {{material: cloudhsm, cloudhsm: {{{settings}}}}}"
    sandbox.prepare(blueprint_of(hierarchy_text("globex: {}", environment=root)))


@pytest.fixture
def hsm(sandbox):
    return sandbox.client("cloudhsmv2")


def described(hsm, cluster):
    return hsm.describe_clusters(Filters={"clusterIds": [cluster]})["Clusters"][0]


def create_store(sandbox, cluster=CLUSTER, **changes):
    request = {
        "CustomKeyStoreName": "store",
        "CloudHsmClusterId": cluster,
        "TrustAnchorCertificate": sandbox.ceremony.trust_anchor,
        "KeyStorePassword": sandbox.ceremony.password,
    }
    return sandbox.client("kms").create_custom_key_store(**{**request, **changes})["CustomKeyStoreId"]


def connection(kms, store):
    (entry,) = kms.describe_custom_key_stores(CustomKeyStoreId=store)["CustomKeyStores"]
    return entry.get("ConnectionErrorCode", entry["ConnectionState"])


def connect(kms, store):
    if connection(kms, store) != "DISCONNECTED":
        kms.disconnect_custom_key_store(CustomKeyStoreId=store)
    kms.connect_custom_key_store(CustomKeyStoreId=store)
    return connection(kms, store)


def new_key(sandbox, store, **options):
    return sandbox.key(Origin="AWS_CLOUDHSM", CustomKeyStoreId=store, **options)


@pytest.fixture
def store(sandbox):
    prepare(sandbox, f"cluster_id: {CLUSTER}, trust_anchor: ca.crt")
    return create_store(sandbox)


def test_no_step_of_the_ceremony_can_be_skipped(sandbox, kms, hsm):
    prepare(sandbox, f"subnets: {SUBNETS}")
    ceremony = sandbox.ceremony
    with refused(INVALID, "mode"):
        hsm.create_cluster(HsmType="hsm2m.medium", SubnetIds=SUBNETS)
    cluster = hsm.create_cluster(HsmType="hsm2m.medium", Mode="FIPS", SubnetIds=SUBNETS)["Cluster"][
        "ClusterId"
    ]
    first, second = described(hsm, cluster)["SubnetMapping"]
    assert described(hsm, cluster)["Certificates"] == {}
    hsm.create_hsm(ClusterId=cluster, AvailabilityZone=first)
    with refused(INVALID, "only one HSM"):
        hsm.create_hsm(ClusterId=cluster, AvailabilityZone=second)
    with pytest.raises(RefusedError):
        ceremony.activate(cluster)

    signed, anchor = (
        ceremony.sign(described(hsm, cluster)["Certificates"]["ClusterCsr"]),
        ceremony.trust_anchor,
    )
    for certificate, trusted in [
        ("text", anchor),
        (anchor, anchor),
        (signed, certificates.new_authority()[0]),
    ]:
        with refused(INVALID):
            hsm.initialize_cluster(ClusterId=cluster, SignedCert=certificate, TrustAnchor=trusted)
    hsm.initialize_cluster(ClusterId=cluster, SignedCert=signed, TrustAnchor=anchor)
    with refused("CloudHsmClusterNotActiveException"):
        create_store(sandbox, cluster)

    ceremony.activate(cluster)
    with refused("IncorrectTrustAnchorException"):
        create_store(sandbox, cluster, TrustAnchorCertificate=signed)
    store = create_store(sandbox, cluster)
    with refused("CustomKeyStoreInvalidStateException"):
        new_key(sandbox, store)
    assert connect(kms, store) == "USER_NOT_FOUND"
    with pytest.raises(InputError):
        ceremony.create_kmsuser(cluster, "short")
    ceremony.create_kmsuser(cluster)
    assert connect(kms, store) == "CONNECTED"
    with refused("CloudHsmClusterInvalidConfigurationException", "two active HSMs"):
        new_key(sandbox, store)
    hsm.create_hsm(ClusterId=cluster, AvailabilityZone=second)
    round_trip(kms, new_key(sandbox, store))


def test_connecting_takes_time_and_disconnecting_makes_keys_unavailable(sandbox, kms, store):
    with sandbox.faults.delay(connections=1200):
        assert connect(kms, store) == "CONNECTING"
    sandbox.advance(timedelta(minutes=20))
    key = new_key(sandbox, store)
    kms.disconnect_custom_key_store(CustomKeyStoreId=store)
    assert key_state(kms, key) == "Unavailable"
    with refused("KMSInvalidStateException"):
        round_trip(kms, key)
    assert connect(kms, store) == "CONNECTED"
    round_trip(kms, key)


def test_a_broken_connection_fails_calls_and_leaves_the_key_enabled(sandbox, kms, store):
    connect(kms, store)
    key = new_key(sandbox, store)
    sandbox.ceremony.break_connections(CLUSTER, "NETWORK_ERRORS")
    assert (connection(kms, store), key_state(kms, key)) == ("NETWORK_ERRORS", "Enabled")
    with refused("KMSInvalidStateException"):
        round_trip(kms, key)
    with refused("CustomKeyStoreInvalidStateException"):
        kms.connect_custom_key_store(CustomKeyStoreId=store)
    sandbox.ceremony.break_connections(CLUSTER, None)
    assert connect(kms, store) == "CONNECTED"


def test_kms_changes_the_password_so_that_the_old_one_locks_kmsuser_out(sandbox, kms, store):
    def tell_kms(password):
        kms.update_custom_key_store(CustomKeyStoreId=store, KeyStorePassword=password)

    connect(kms, store)
    with refused("CustomKeyStoreInvalidStateException"):
        tell_kms(sandbox.ceremony.password)
    kms.disconnect_custom_key_store(CustomKeyStoreId=store)
    tell_kms(sandbox.ceremony.password)
    assert [connect(kms, store) for _ in range(6)] == ["INVALID_CREDENTIALS"] * 5 + ["USER_LOCKED_OUT"]

    sandbox.ceremony.create_kmsuser(CLUSTER, "another1password")
    sandbox.ceremony.log_in(CLUSTER)
    kms.disconnect_custom_key_store(CustomKeyStoreId=store)
    tell_kms("another1password")
    assert connect(kms, store) == "USER_LOGGED_IN"
    sandbox.ceremony.log_out(CLUSTER)
    assert connect(kms, store) == "CONNECTED"
    assert not any(b"another1password" in file.read_bytes() for file in sandbox.directory.iterdir())


def test_a_store_cannot_connect_without_hsms_or_cluster(kms, hsm, store):
    with refused(INVALID):
        hsm.delete_cluster(ClusterId=CLUSTER)
    for entry in described(hsm, CLUSTER)["Hsms"]:
        hsm.delete_hsm(ClusterId=CLUSTER, HsmId=entry["HsmId"])
    assert connect(kms, store) == "INSUFFICIENT_CLOUDHSM_HSMS"
    hsm.delete_cluster(ClusterId=CLUSTER)
    assert connect(kms, store) == "CLUSTER_NOT_FOUND"


def test_a_cluster_has_one_store_and_takes_tags(sandbox, hsm, store):
    with refused("CustomKeyStoreNameInUseException"):
        create_store(sandbox)
    with refused("CloudHsmClusterInUseException"):
        create_store(sandbox, CustomKeyStoreName="second")
    hsm.tag_resource(ResourceId=CLUSTER, TagList=[{"Key": key, "Value": "x"} for key in "ab"])
    hsm.untag_resource(ResourceId=CLUSTER, TagKeyList=["a"])
    assert hsm.list_tags(ResourceId=CLUSTER)["TagList"] == [{"Key": "b", "Value": "x"}]


def test_keys_in_a_declared_store_neither_rotate_nor_replicate_and_keep_it_from_deletion(sandbox, kms):
    prepare(sandbox, f"key_store_id: {STORE}")
    key = new_key(sandbox, STORE)
    for call in (kms.enable_key_rotation, kms.rotate_key_on_demand, kms.get_key_rotation_status):
        with refused("UnsupportedOperationException"):
            call(KeyId=key)
    with refused("UnsupportedOperationException"):
        new_key(sandbox, STORE, MultiRegion=True)
    kms.schedule_key_deletion(KeyId=key)
    kms.disconnect_custom_key_store(CustomKeyStoreId=STORE)
    with refused("CustomKeyStoreHasCMKsException"):
        kms.delete_custom_key_store(CustomKeyStoreId=STORE)
    sandbox.advance(timedelta(days=30))
    kms.delete_custom_key_store(CustomKeyStoreId=STORE)
    assert kms.describe_custom_key_stores()["CustomKeyStores"] == []
