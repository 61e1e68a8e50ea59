import copy
import os
import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import pytest

from keygrove import KeyNotFoundError
from keygrove.envelope.cache import Entry, KeyCache
from keygrove.envelope.cipher import Key
from keygrove.envelope.format import Scope
from support.runtime import SCOPE, VECTORS, frozen_keyring


class Bench:
    """A cache whose clock the test sets."""

    def __init__(self, max_keys=3):
        self.now = 100.0
        self.fetched = []
        self.cache = KeyCache(max_keys, lambda: self.now)

    def load(self, name, lifetime=300, meanwhile=lambda: None):
        def fetch():
            self.fetched.append(name)
            meanwhile()
            key = Key(Scope(*SCOPE), "0" * 16, b"\xff" * 32)
            return Entry(key, self.now + lifetime, lifetime, datetime.now(UTC), "us-east-1", [name])

        return self.cache.load(name, fetch)


def together(work, threads=8):
    start = threading.Barrier(threads)
    with ThreadPoolExecutor(threads) as pool:
        return [pool.submit(lambda: (start.wait(), work())[1]) for _ in range(threads)]


def test_a_key_is_served_until_its_lifetime_ends():
    bench = Bench()
    entry = bench.load(b"a")
    bench.now += 299.9
    assert bench.load(b"a") is entry
    bench.now += 0.1
    assert bench.cache.get(b"a") is None


def test_a_key_in_use_outlives_a_flood_of_others():
    bench = Bench()
    bench.load(b"hot")
    for number in range(50):
        assert bench.cache.get(b"hot")
        bench.load(b"%d" % number)
    assert len(bench.cache) == 3


@pytest.mark.parametrize("evict", ["full", "expired", "dropped"])
def test_an_evicted_key_is_wiped(evict):
    bench = Bench(1 if evict == "full" else 3)
    held = [bench.load(b"a").key._secret, bench.load(b"a").key._wrapping]
    assert all(map(any, held))
    if evict == "dropped":
        bench.cache.drop()
    else:
        bench.now += 300 * (evict == "expired")
        bench.load(b"b")
    assert held == [bytes(32)] * 2


def test_eviction_does_not_wipe_a_key_under_a_thread_that_is_using_it():
    keyring = frozen_keyring()
    documents = keyring.collection(*SCOPE[1:])

    def write():
        written = [documents.encrypt(b"x", object_id="a") for _ in range(300)]
        keyring.clear_cache()
        return written

    envelopes = [envelope for _ in range(5) for done in together(write) for envelope in done.result()]
    assert {documents.decrypt(envelope, object_id="a") for envelope in envelopes} == {b"x"}


@pytest.mark.parametrize(("lifetime", "fetches"), [(300, 1), (0, 8)])
def test_threads_share_a_fetch_unless_every_operation_must_ask(lifetime, fetches):
    bench = Bench()
    assert all(
        done.result() for done in together(lambda: bench.load(b"a", lifetime, lambda: time.sleep(0.05)))
    )
    assert (len(bench.fetched), len(bench.cache)) == (fetches, bool(lifetime))


def test_a_failed_fetch_reaches_every_waiter_and_is_not_remembered():
    def fail():
        time.sleep(0.05)
        raise KeyNotFoundError("gone")

    bench = Bench()
    assert {type(done.exception()) for done in together(lambda: bench.load(b"a", 300, fail))} == {
        KeyNotFoundError
    }
    assert bench.load(b"a")


def test_a_slow_fetch_holds_up_no_other_key():
    bench = Bench()
    with ThreadPoolExecutor(1) as pool:
        bench.load(b"slow", meanwhile=lambda: pool.submit(bench.load, b"other").result(timeout=5))
    assert len(bench.cache) == 2


def test_a_key_dropped_during_its_fetch_is_not_stored():
    bench = Bench()
    bench.load(b"a", meanwhile=lambda: bench.cache.drop(b"a"))
    assert bench.cache.get(b"a") is None


def test_a_forked_child_has_no_keys_and_no_held_lock():
    bench = Bench()
    bench.load(b"a")
    with bench.cache._lock:
        if (child := os.fork()) == 0:
            os._exit(len(bench.cache) + bench.cache._lock.locked())
    assert os.waitpid(child, 0)[1] == 0
    assert bench.cache.get(b"a")


def test_envelopes_that_name_unknown_versions_evict_nothing():
    keyring = frozen_keyring(cache_keys=1)
    documents = keyring.collection(*SCOPE[1:])
    envelope, cached = documents.encrypt(b"x", object_id="a"), documents._active()
    for _ in range(100):
        with pytest.raises(KeyNotFoundError):
            documents.decrypt(envelope[:9] + os.urandom(8) + envelope[17:], object_id="a")
    assert documents._active() is documents._named_in(envelope) is cached


def test_a_key_shows_in_no_repr_and_cannot_be_copied():
    entry = frozen_keyring().collection(*SCOPE[1:])._active()
    secret = bytes.fromhex(VECTORS["kms"][1]["plaintext"])
    assert entry.key._secret == secret
    assert secret.hex() not in repr(entry) and repr(secret)[2:-1] not in repr(entry)
    for duplicate in (pickle.dumps, copy.deepcopy):
        with pytest.raises(TypeError, match="plaintext key"):
            duplicate(entry)
