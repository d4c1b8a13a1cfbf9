"""What only a real broker does, with each client: logins, ACLs, log cleaning, Java codecs."""

import base64
import json
import time
from contextlib import closing
from pathlib import Path

import confluent_kafka
import pytest
from confluent_kafka import admin

from connectors.brokers import open_producer
from connectors.brokers.interface import AccessError, Message
from connectors.brokers.settings import KafkaSettings
from connectors.brokers.topics import ensure_topic
from connectors.errors import InputError
from tests.support import apache_kafka
from tests.support.apache_kafka import ApacheKafka
from tests.support.broker import PATIENCE_SECONDS, Cluster, new_topic, wait_until
from tests.support.environment import ROOT, free_port
from tests.support.gateway import make_certificate
from tests.support.topics import START, Following, events

CODECS = ("gzip", "snappy", "lz4", "zstd")  # in the order of their numbers in a batch, from 1
PASSWORD = "ses,a=me"
LOGIN_MODULE = "org.apache.kafka.common.security.{}LoginModule required {};"
SCRAM_LOGIN = LOGIN_MODULE.format("scram.Scram", "")
OAUTH_LOGIN = LOGIN_MODULE.format("oauthbearer.OAuthBearer", 'unsecuredLoginStringClaim_sub="b"')


class GuardedKafka(ApacheKafka):
    """Its plain listener may do anything. `door` asks for TLS, a login and an ACL."""

    def __init__(self, folder):
        self.certificate, key = make_certificate(folder, "broker")
        keystore = folder / "keystore.pem"
        keystore.write_text(Path(key).read_text() + Path(self.certificate).read_text())
        self.door = Cluster(f"127.0.0.1:{free_port()}")
        properties = {
            "listeners": f"SASL_SSL://{self.door.address}",
            "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,"
            "SASL_SSL:SASL_SSL",
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": keystore,
            "sasl.enabled.mechanisms": "SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER",
            "listener.name.sasl_ssl.scram-sha-256.sasl.jaas.config": SCRAM_LOGIN,
            "listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config": SCRAM_LOGIN,
            "listener.name.sasl_ssl.oauthbearer.sasl.jaas.config": OAUTH_LOGIN,
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS",
            "log.initial.task.delay.ms": 0,
            "log.retention.check.interval.ms": 200,
            "log.cleaner.backoff.ms": 200,
        }
        super().__init__(folder, properties=properties)

    def account(self, topic, *operations, mechanism="SCRAM-SHA-512"):
        """The settings of a new user, named as the topic, who may do only this with it."""
        login = {"sasl_mechanism": mechanism, "username": topic, "password": PASSWORD}
        if mechanism == "OAUTHBEARER":
            login["password"] = unsigned_token(topic)
        else:
            info = admin.ScramCredentialInfo(
                admin.ScramMechanism[mechanism.replace("-", "_")], 4096
            )
            user = admin.UserScramCredentialUpsertion(topic, info, PASSWORD.encode())
            self.administer("alter_user_scram_credentials", user)
        for operation in operations:
            self.allow(topic, operation)
        return {"tls": True, "ca_file": self.certificate, **login}

    def allow(self, topic, operation):
        self.administer("create_acls", admin.AclBinding(*acl(topic, operation)))

    def revoke(self, topic, operation):
        self.administer("delete_acls", admin.AclBindingFilter(*acl(topic, operation)))


def acl(topic, operation):
    return "TOPIC", topic, "LITERAL", f"User:{topic}", "*", operation, "ALLOW"


def unsigned_token(user):
    """A JWT that the broker's default validator takes."""
    parts = {"alg": "none"}, {"sub": user, "exp": time.time() + 3600}
    encoded = (base64.urlsafe_b64encode(json.dumps(it).encode()).rstrip(b"=") for it in parts)
    return b".".join([*encoded, b""]).decode()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with GuardedKafka(tmp_path_factory.mktemp("kafka")) as cluster:
        yield cluster


@pytest.mark.parametrize("mechanism", ["SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"])
def test_a_login_over_tls_writes_and_reads_with_the_rights_that_the_manual_names(
    cluster, topic, client, mechanism
):
    login = cluster.account(topic, "READ", "WRITE", mechanism=mechanism)
    settings = KafkaSettings((cluster.door.address,), client=client, **login)
    assert ensure_topic(settings, topic, keep_everything=True) == (1, False, False)
    with closing(open_producer(settings, PATIENCE_SECONDS)) as producer:
        producer.send(topic, map(Message, events(range(3))))
    with Following(cluster.door, topic, client=client, **login) as following:
        assert following.read(3) == [0, 1, 2]
        following.source.commit(following.source.position())
        following.noted("cannot commit offsets to the group streamd")
        cluster.send(topic, events([3]))
        assert following.read(4) == [0, 1, 2, 3]


@pytest.mark.parametrize("mechanism", ["SCRAM-SHA-512", "OAUTHBEARER"])
def test_a_wrong_password_or_token_stops_the_source(cluster, topic, client, mechanism):
    login = cluster.account(topic, "READ", mechanism=mechanism) | {"password": "hunter2"}
    with (
        Following(cluster.door, topic, client=client, **login) as following,
        pytest.raises(InputError, match="refused access") as caught,
    ):
        following.read(1)
    assert "hunter2" not in f"{caught.value}{following.notes}"


@pytest.mark.parametrize("rights", [(), ("DESCRIBE",)], ids=["none", "describe"])
def test_an_account_that_may_not_read_stops_the_source(cluster, topic, client, rights):
    cluster.send(topic, events([0]))
    login = cluster.account(topic, *rights)
    with (
        Following(cluster.door, topic, client=client, **login) as following,
        pytest.raises(InputError, match=r"refused access.*ACLs"),
    ):
        following.until(lambda: following.notes, "the refusal")


def test_a_right_that_is_taken_away_is_reported_once_and_awaited(cluster, topic, client):
    cluster.send(topic, events([0]))
    login = cluster.account(topic, "DESCRIBE", "READ")
    with Following(cluster.door, topic, client=client, **login) as following:
        following.read(1)
        cluster.revoke(topic, "READ")
        following.noted("refused access")
        cluster.send(topic, events([1]))
        readings, end = [], time.monotonic() + 1.5  # several tries
        following.until(
            lambda: readings.append(following.source.connected) or time.monotonic() > end, "tries"
        )
        refusals = [note for note in following.notes if "refused" in note]
        assert (any(readings), len(refusals), following.numbers) == (False, 1, [0])
        cluster.allow(topic, "READ")
        assert following.read(2) == [0, 1]


def test_an_account_that_may_not_write_is_told_so(cluster, topic, client):
    login = cluster.account(topic, "READ")
    settings = KafkaSettings((cluster.door.address,), client=client, **login)
    with closing(open_producer(settings, 10)) as producer, pytest.raises(AccessError):
        producer.send(topic, [Message(b"{}")])
    with pytest.raises(AccessError):
        ensure_topic(settings, new_topic())


def test_aborted_transactions_are_never_read_from_any_position(cluster, topic, client):
    producer = confluent_kafka.Producer(cluster.options(**{"transactional.id": topic}))
    producer.list_topics(topic, PATIENCE_SECONDS)
    producer.init_transactions(PATIENCE_SECONDS)

    def write(numbers):
        producer.begin_transaction()
        for value in events(numbers):
            producer.produce(topic, value)
        producer.flush()
        return producer

    position = None
    for number in range(3):
        write([90, 91]).abort_transaction(PATIENCE_SECONDS)
        write([number]).commit_transaction(PATIENCE_SECONDS)
        write([92])
        with Following(cluster, topic, client=client, position=position) as following:
            assert following.read(1) == [number]
            producer.abort_transaction(PATIENCE_SECONDS)
            cluster.send(topic, events([10 + number]))
            assert following.read(2) == [number, 10 + number]
            position = following.source.position()
    write([93]).abort_transaction(PATIENCE_SECONDS)
    with Following(cluster, topic, client=client) as following:
        assert following.read(6) == [0, 10, 1, 11, 2, 12]
        assert (following.source.lost_messages, following.notes[1:]) == (0, [])


def test_compaction_of_read_and_unread_messages_is_neither_loss_nor_lag(cluster, client):
    eager = {"cleanup.policy": "compact", "min.cleanable.dirty.ratio": "0", "segment.ms": "1000"}
    topic = cluster.create(new_topic(), **eager)

    def send(keys, first):
        """A minute apart, so that each call begins a segment, and the earlier can be cleaned."""
        numbers = range(first, first + len(keys))
        times_ms = [(START + 60 * first) * 1000] * len(keys)
        cluster.send(topic, events(numbers), keys=keys, times_ms=times_ms)

    send("abc", 0)
    with Following(cluster, topic, client=client) as following:
        following.read(3)
        position = following.source.position()
    send("cdcd", 3)  # replaces the message that the position knows the topic by, and two unread
    send("e", 7)
    wait_until(lambda: [it.offset() for it in cluster.read(topic)] == [0, 1, 5, 6, 7], "cleaning")
    for start, numbers in ((position, [5, 6, 7]), (None, [0, 1, 5, 6, 7])):
        with Following(cluster, topic, client=client, position=start) as following:
            assert following.read(len(numbers)) == numbers
            assert following.source.lost_messages == 0


def test_unread_messages_that_retention_deleted_are_named(cluster, topic, client):
    def send(numbers):
        cluster.send(topic, events(numbers), times_ms=[START * 1000] * len(numbers))

    send(range(5))
    with Following(cluster, topic, client=client) as following:
        following.read(5)
        position = following.source.position()
    send(range(5, 12))
    change = admin.AlterConfigOpType.SET
    hour = admin.ConfigEntry("retention.ms", "3600000", incremental_operation=change)
    asked = admin.ConfigResource("topic", topic, incremental_configs=[hour])
    cluster.administer("incremental_alter_configs", asked)
    wait_until(lambda: cluster.bounds(topic) == (12, 12), "retention")
    cluster.send(topic, events([12]))
    with (
        Following(cluster, topic, client=client, position=position) as following,
        pytest.raises(InputError, match=r"offsets 5 to 11 of .*\[0\] were deleted"),
    ):
        following.read(1)
    with Following(
        cluster, topic, client=client, position=position, on_data_loss="continue"
    ) as following:
        assert (following.read(1), following.source.lost_messages) == ([12], 7)


@pytest.mark.parametrize("count", [30, 50])
def test_a_topic_recreated_between_two_looks_is_not_taken_for_the_old_one(
    cluster, topic, client, count, monkeypatch
):
    monkeypatch.setattr("connectors.sources.kafka.reader._REFRESH_SECONDS", 2.0)
    cluster.send(topic, events(range(30)))
    with Following(cluster, topic, client=client) as following:
        following.read(30)
        cluster.delete(topic)
        cluster.send(cluster.create(topic), events(range(100, 100 + count)))
        with pytest.raises(InputError, match="re-created"):
            following.until(lambda: len(following.numbers) > 30, "the refusal")


@pytest.fixture(scope="module")
def java_topics(cluster):
    for codec in CODECS:
        cluster.create(codec)
    source = ROOT / "tests" / "support" / "Produce.java"
    command = apache_kafka.java(apache_kafka.BROKER, source, cluster.address, *CODECS)
    apache_kafka.run(command, input=b"\n".join(events(range(10_000))).decode())


@pytest.mark.parametrize("codec", CODECS)
def test_each_codec_is_read_as_the_java_producer_writes_it(cluster, java_topics, client, codec):
    attributes = cluster.segments(codec)[0].read_bytes()[22]  # of the first record batch
    assert attributes & 7 == CODECS.index(codec) + 1
    with Following(cluster, codec, client=client) as following:
        assert following.read(10_000) == list(range(10_000))
