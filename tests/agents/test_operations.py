"""TLS and SASL, and the one-line causes of what keeps a worker from starting."""

import shutil
import subprocess

import pytest
from confluent_kafka.admin import ScramCredentialInfo, ScramMechanism, UserScramCredentialUpsertion

from benchmarks.rig import Damage, Rig, market
from pipeline.cli import main
from pipeline.kafka.broker import LocalBroker, free_port
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.sending import Sender
from pipeline.kafka.topics import sightings_topic
from pipeline.wire.messages import Sighting, as_record

PASSWORD = "correct-horse"


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    """A broker that wants a client certificate and a password on its second port."""
    folder, port = tmp_path_factory.mktemp("secured"), free_port()
    key, certificate, both = (folder / name for name in ("key.pem", "cert.pem", "both.pem"))
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(
        [shutil.which("openssl"), *request.split(), "-keyout", key, "-out", certificate],
        check=True,
        capture_output=True,
    )
    both.write_text(key.read_text() + certificate.read_text())
    modules = "org.apache.kafka.common.security"
    properties = {
        "listeners": f"SASL_SSL://127.0.0.1:{port}",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-512",
        "listener.name.sasl_ssl.plain.sasl.jaas.config": (
            f'{modules}.plain.PlainLoginModule required user_desk="{PASSWORD}";'
        ),
        "listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config": (
            f"{modules}.scram.ScramLoginModule required;"
        ),
        "listener.name.sasl_ssl.ssl.client.auth": "required",
        **{"ssl.keystore.type": "PEM", "ssl.keystore.location": both},
        **{"ssl.truststore.type": "PEM", "ssl.truststore.location": certificate},
    }
    with LocalBroker(folder / "broker", properties=properties) as broker:
        scram = ScramCredentialInfo(ScramMechanism.SCRAM_SHA_512, 4096)
        cluster, user = (
            Cluster(broker.address),
            UserScramCredentialUpsertion("desk", scram, PASSWORD.encode()),
        )
        cluster.admin.alter_user_scram_credentials([user])["desk"].result()
        yield (
            f"127.0.0.1:{port}",
            f"""
            [kafka]
            security.protocol = "SASL_SSL"
            ssl.ca.location = "{certificate}"
            ssl.certificate.location = "{certificate}"
            ssl.key.location = "{key}"
            sasl.username = "desk"
            sasl.password = "${{DESK_PASSWORD}}"
        """,
        )


@pytest.mark.parametrize("mechanism", ["PLAIN", "SCRAM-SHA-512"])
def test_tls_and_sasl_with_a_secret_that_stays_in_the_environment(
    secured, tmp_path, monkeypatch, mechanism
):
    monkeypatch.setenv("DESK_PASSWORD", PASSWORD)
    address, config = secured
    with Rig(address, tmp_path, mechanism, f'{config}sasl.mechanism = "{mechanism}"') as rig:
        ticks, worker = market(1, 1000, 4), rig.worker()
        rig.send(ticks)
        rig.drain()
        assert rig.damage(ticks) == Damage()
        assert worker.stop() == 0
        assert PASSWORD not in worker.log.read_text()
        assert not any(PASSWORD.encode() in r.value() for r in rig.records("filter.state"))


def test_a_wrong_or_missing_password_or_an_unknown_certificate(
    secured, olsen, tmp_path, monkeypatch
):
    address, config = secured
    path = tmp_path / "settings.toml"
    path.write_text(f'{config}sasl.mechanism = "PLAIN"')
    worker = ("worker", "--broker", address, "--config", path)
    assert "needs the environment variable DESK_PASSWORD" in olsen(*worker, code=2)
    monkeypatch.setenv("DESK_PASSWORD", "wrong-horse")
    (line,) = olsen(*worker, code=2).splitlines()
    assert "Invalid username or password" in line
    assert "horse" not in line
    path.write_text(path.read_text().replace("ssl.ca.location", "# "))
    (line,) = olsen(*worker, code=2).splitlines()
    assert "certificate verify failed" in line


def test_an_unreachable_broker(olsen):
    (line,) = olsen("tail", "x", "--broker", f"127.0.0.1:{free_port()}", code=2).splitlines()
    assert "cannot reach a broker" in line
    assert "Connection refused" in line


@pytest.mark.parametrize(
    ("suffix", "partitions", "config", "cause"),
    [
        ("realtime", 3, {}, ".realtime has 3 partitions and "),
        ("filter.state", 4, {}, "needs cleanup.policy=compact"),
        ("dead", 4, {"max.message.bytes": "5000"}, "needs max.message.bytes"),
    ],
)
def test_a_topic_that_would_not_do(rig, suffix, partitions, config, cause):
    rig.cluster.ensure(f"{rig.prefix}.{suffix}", partitions, config)
    worker = rig.worker()
    assert worker.process.wait(180) == 2
    (line,) = worker.log.read_text().splitlines()
    assert cause in line


@pytest.mark.parametrize(
    ("arguments", "config", "cause"),
    [
        (["tail", "absent"], "", "has no topic absent"),
        (["tail", "x", "--broker", "kafka://x"], "", "give HOST:PORT"),
        (["tail", "x"], '[kafka]\n"isolation.level" = "x"', "set by the pipeline itself"),
        (["tail", "x"], "[kafka]\nlinger = 5", 'No such configuration property: "linger"'),
        (["worker", "--prefix", "../up"], "", "use up to 100 letters"),
        (["worker", "--from", "noon"], "", "give a time like"),
        (["worker"], '[input]\ntime_zone = "Mars"', "no time zone"),
        (["worker"], '[instruments.A]\ncalendar = "Mars"', 'is "Mars"'),
        (["control", "correction", "X"], "", "needs the right level"),
        (["control", "reset", "X", "--prefix", "typo"], "", "has no topic typo.control"),
        (["checkpoint", "load", "absent.state"], "", "cannot read the state"),
    ],
)
def test_bad_usage_names_its_cause(broker, olsen, tmp_path, arguments, config, cause):
    (tmp_path / "settings.toml").write_text(config)
    where = [] if "--broker" in arguments else ["--broker", broker.address]
    assert cause in olsen(*arguments, *where, "--config", tmp_path / "settings.toml", code=2)


@pytest.mark.parametrize(("name", "is_known"), [("EURUSD", True), ("E*", True), ("EURSUD", False)])
def test_a_control_that_matches_no_instrument_says_so(rig, capfd, name, is_known):
    rig.control("*", "flush")
    with Sender(rig.cluster) as sender:
        topic = sightings_topic(rig.cluster, rig.prefix)
        sender.send(topic.name, [(None, b"stray", None), as_record(Sighting("EURUSD", 0))])
    assert main(["control", "reset", name, *rig.flags]) == 0
    assert ("no instrument seen so far matches" in capfd.readouterr().err) != is_known
