"""OPC UA servers as they are. One server, which takes seconds to start, serves every test."""

import asyncio
import runpy
import socket
import uuid
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

pytest.importorskip("asyncua")

from asyncua import Server, ua
from asyncua.common.callback import CallbackType
from asyncua.crypto import cert_gen
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.crypto.validator import CertificateValidator, CertificateValidatorOptions
from cryptography.hazmat.primitives import serialization
from cryptography.x509.oid import ExtendedKeyUsageOID

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import OpcUaPlant

pytestmark = pytest.mark.filterwarnings("ignore:the run fell behind", "ignore:.*is not pinned")
servers = SimpleNamespace(
    **runpy.run_path(str(Path(__file__).parents[4] / "gallery/models/servers.py"))
)
HOST, TYPE = servers.HOST, ua.VariantType
KEY_PASSWORD = "k,e::y"  # which the text of `security` could not hold


class Site:
    """A server with logins and certificates, to which each test adds its own nodes."""

    def __init__(self, folder):
        self.folder, self.address = folder, f"{HOST}:{servers.free_port()}"
        self.ranges, self.spans = "ignored", []  # or "read", or "read and written"

    def get_user(self, iserver, username=None, password=None, certificate=None):
        known = username is None or (username, password) == ("op3r", "s3@cret")
        return User(UserRole.User) if known else None

    async def start(self):
        self.loop, self.server = asyncio.get_running_loop(), Server(user_manager=self)
        server, uses = (
            self.server,
            [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH],
        )
        await server.init()
        server.set_endpoint(f"opc.tcp://{self.address}")
        for name, uri in (("plc", server.get_application_uri()), ("me", "urn:works:optimiser")):
            files = self.folder / f"{name}.pem", self.folder / f"{name}.der"
            await cert_gen.setup_self_signed_certificate(
                *files, uri, socket.gethostname(), uses, {}
            )
        await server.load_certificate(self.folder / "plc.der")
        await server.load_private_key(self.folder / "plc.pem")
        policies = ua.SecurityPolicyType
        server.set_security_policy([policies.NoSecurity, policies.Basic256Sha256_SignAndEncrypt])
        checks = CertificateValidatorOptions.BASIC_VALIDATION
        server.set_certificate_validator(CertificateValidator(checks))
        await server.register_namespace("urn:plant;a")
        server.subscribe_server_callback(
            CallbackType.PreRead, lambda e, _: self._take_ranges(e.request_params.NodesToRead)
        )
        server.subscribe_server_callback(CallbackType.PostRead, self._cut_to_ranges)
        server.subscribe_server_callback(CallbackType.PreWrite, self._fill_ranges)
        server.subscribe_server_callback(CallbackType.PostWrite, self._refuse_ranges)
        await server.start()
        return server.stop

    # What asyncua's server makes of index ranges depends on its version, so it never sees one.
    def _take_ranges(self, items):
        self.taken = [each.IndexRange for each in items]
        for each in items:
            each.IndexRange = None

    def _cut_to_ranges(self, event, _):
        for i, asked in enumerate(event.request_params.NodesToRead):
            if self.taken[i] and self.ranges != "ignored":
                part = np.array(self[asked.NodeId])[self._span(i)]
                event.response_params[i] = ua.DataValue(part.tolist())

    def _fill_ranges(self, event, _):
        self._take_ranges(event.request_params.NodesToWrite)
        arrays = {}
        for i, asked in enumerate(event.request_params.NodesToWrite if event.is_external else ()):
            self.spans.append(self.taken[i])
            if self.taken[i] and self.ranges != "ignored":
                whole = arrays.setdefault(asked.NodeId, np.array(self[asked.NodeId]))
                if self.ranges == "read and written":
                    assert np.ndim(asked.Value.Value.Value) == whole.ndim
                    whole[self._span(i)] = asked.Value.Value.Value
                asked.Value = ua.DataValue(whole.tolist())

    def _refuse_ranges(self, event, _):
        for i, span in enumerate(self.taken):
            if span and self.ranges == "read":
                event.response_params[i] = ua.StatusCode(ua.StatusCodes.BadWriteNotSupported)

    def _span(self, item):
        return tuple(slice(int(i), int(i) + 1) for i in self.taken[item].split(","))

    def wait(self, work):
        return asyncio.run_coroutine_threadsafe(work, self.loop).result()

    def add(self, value=0.0, name=None, **types):
        """A new writable node, and its id."""
        node = ua.NodeId(name or uuid.uuid4().hex, 2)
        made = self.wait(self.server.nodes.objects.add_variable(node, "2:tag", value, **types))
        self.wait(made.set_writable())
        return node.to_string()

    def put(self, node, value, status=ua.StatusCodes.Good):
        reading = ua.DataValue(value, ua.StatusCode(status))
        self.wait(self.server.write_attribute_value(ua.NodeId.from_string(node), reading))

    def variant(self, node):
        return self.server.read_attribute_value(self.server.get_node(node).nodeid).Value

    def __getitem__(self, node):
        return self.variant(node).Value

    def plant(self, x, login="", **options):
        options = {"period": 0.004, "wait": 0, "timeout": 5} | options
        return OpcUaPlant(f"opc.tcp://{login}{self.address}", x=x, **options)

    def security(self, key="me.pem", *pinned):
        files = (str(self.folder / name) for name in ("me.der", key, *pinned))
        return ",".join(["Basic256Sha256", "SignAndEncrypt", *files])


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("certificates"))
    with servers.in_thread(site.start):
        yield site


@pytest.fixture
def once(driven):
    def outputs(plant, x):
        with driven(plant, x) as run:
            return run.step()

    return outputs


def test_every_standard_form_of_node_id(site, once):
    guid = uuid.UUID("09087e75-8e5e-499b-954f-f2a9603db28a")
    forms = {
        "ns=2;i=70000": 70000,
        "ns=2;s=Tank;level=1": "Tank;level=1",
        f"ns=2;g={guid}": guid,
        "ns=2;b=M/RbKA==": bytes.fromhex("33f45b28"),
        "nsu=urn:plant%3Ba;s=Flow": "Flow",
        "svr=0;nsu=urn:plant%3ba;i=5": 5,
        'ns=2;s="DB"."pump"[1]': '"DB"."pump"[1]',  # a node of its own, as a PLC may name it
    }
    site.add([0.0, 0.0], '"DB"."pump"')
    nodes, x = [site.add(0.0, name) for name in forms.values()], list(range(1, 8))
    seen = once(site.plant(list(forms), f="i=2267"), x)  # the server's ServiceLevel
    assert [site[node] for node in nodes] == seen["applied"] == x and seen["f"] == [255]


def test_a_namespace_that_is_not_there_is_named(site, once, caplog):
    assert once(site.plant(["nsu=urn:other;i=5"]), [1])["valid"] == [0]
    assert "no namespace urn:other" in caplog.text and "urn:plant;a" in caplog.text


@pytest.mark.parametrize(
    ("ranges", "spans"),
    [
        ("ignored", [None] * 4),
        ("read", ["2", "0", "1,0", *[None] * 4]),
        ("read and written", ["2", "0", "1,0"] * 2),
    ],
)
def test_elements_of_arrays_are_written_and_the_others_stay(site, driven, ranges, spans):
    valves = site.add([0.1, 0.2, 0.3], f"valves, {ranges}".encode())
    table = site.add([[1.0, 2.0], [3.0, 4.0]])
    x, g = [f"{valves}[2]", f"{valves}[0]", f"{table}[1,0]"], [f"{valves}[1]", f"{valves}[3]"]
    site.ranges, site.spans = ranges, []
    with driven(site.plant(x, g=g, per_sensor=True), [0.7, 0.8, 9]) as run:
        run.step()
        site.put(valves, [0.0, 0.25, 0.0])
        seen = run.step()
    assert (site[valves], site[table]) == ([0.8, 0.25, 0.7], [[1, 2], [9, 4]])
    assert (seen["applied"], seen["g"], seen["valid"]) == ([0.7, 0.8, 9], [0.25, 0], [1, 1, 0])
    assert site.spans == spans


@pytest.mark.parametrize(
    ("value", "element", "message"),
    [
        ([0.1, 0.2], "", "is an array"),
        ([0.1, 0.2], "[2]", "not an element"),
        (0.1, "[0]", "not an element"),
        ("open", "", "is a String"),
        (False, "", "is a Boolean"),
    ],
)
def test_a_set_point_that_is_not_one_number_is_refused(site, once, value, element, message):
    node = site.add(value)
    with pytest.raises(pz.SimulationError, match=message):
        once(site.plant([node + element]), [1])
    assert site[node] == value


@pytest.mark.parametrize(
    ("declared", "value", "status", "written"),
    [
        ("Int16", None, "BadWaitingForInitialData", ua.Variant(3, TYPE.Int16)),
        ("Float", None, "Good", ua.Variant(2.75, TYPE.Float)),
        ("Double", 0.0, "UncertainInitialValue", ua.Variant(2.75, TYPE.Double)),
        ("Duration", None, "Good", ua.Variant(2.75, TYPE.Double)),  # a subtype
        ("Number", None, "Good", ua.Variant(2.75, TYPE.Double)),
        ("Float", 0.0, "Good", ua.Variant(2.75, TYPE.Double)),  # this server insists on a Double
    ],
)
def test_the_type_is_taken_from_the_node(site, once, declared, value, status, written):
    node = site.add(value, datatype=ua.NodeId(getattr(ua.ObjectIds, declared)))
    site.put(node, value, getattr(ua.StatusCodes, status))
    seen = once(site.plant([node], supervised=True), [2.75])
    assert site.variant(node) == written and seen["applied"] == [written.Value]


def test_a_bad_status_costs_one_reading(site, once):
    x, f, g = site.add(), site.add(3.0), site.add(4.0)
    site.put(g, 5.0, ua.StatusCodes.UncertainLastUsableValue)
    hidden = ua.DataValue(None, ua.StatusCode(ua.StatusCodes.BadNotReadable))
    space, node = site.server.iserver.aspace, ua.NodeId.from_string(x)
    space.set_attribute_value_callback(node, ua.AttributeIds.Value, lambda *_: hidden)
    written = []
    space.set_attribute_value_setter(node, ua.AttributeIds.Value, lambda *a: written.append(a[2]))
    seen = once(site.plant([x], f=f, g=[g], per_sensor=True), [0.5])
    assert [each.Value.Value for each in written] == seen["applied"] == [0.5]
    assert (seen["f"], seen["g"], seen["valid"]) == ([3], [0], [1, 0])


@pytest.mark.parametrize(("kind", "counts"), [(TYPE.UInt16, [1, 2, 3]), (TYPE.Boolean, [1, 0, 1])])
def test_heartbeat_permit_and_an_operator(site, driven, kind, counts):
    x, permit, beats = [site.add(), site.add()], site.add(False), []
    heartbeat = site.add(0, varianttype=kind)
    plant = site.plant(x, heartbeat=heartbeat, permit=permit, supervised=True, on_exit=0.125)
    with driven(plant, [0.5, 0.5]) as run:
        assert run.step()["applied"] == [0, 0]
        beats.append(site[heartbeat])
        site.put(permit, True)
        assert run.step()["applied"] == [0.5, 0.5]
        beats.append(site[heartbeat])
        site.put(x[1], 0.9)
        assert run.step()["overridden"] == [0, 1]
    assert [*beats, site[heartbeat]] == counts and [site[node] for node in x] == [0.125, 0.9]


def test_a_connection_that_was_closed_while_idle_costs_no_reading(site, driven):
    async def hang_up():
        for transport in list(site.server.iserver.asyncio_transports):
            transport.close()

    with driven(site.plant([site.add()]), [0.5]) as run:
        run.step()
        site.wait(hang_up())
        assert run.step()["valid"] == [1]


def test_own_certificate_and_a_locked_key_with_the_server_pinned(site, once, monkeypatch, recwarn):
    key = serialization.load_pem_private_key((site.folder / "me.pem").read_bytes(), None)
    lock = serialization.BestAvailableEncryption(KEY_PASSWORD.encode())
    locked = key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, lock)
    (site.folder / "locked.pem").write_bytes(locked)
    monkeypatch.setenv("KEY", KEY_PASSWORD)
    plant = site.plant([site.add()], security=site.security("locked.pem::${KEY}", "plc.der"))
    assert once(plant, [0.5])["valid"] == [1]
    assert not [each for each in recwarn if "pinned" in str(each.message)]


def test_a_server_with_another_certificate_than_the_pinned_one_gets_nothing(site, once, caplog):
    node = site.add()
    plant = site.plant([node], security=site.security("me.pem", "me.der"), timeout=0.5)
    assert once(plant, [0.5])["valid"] == [0] and site[node] == 0
    assert "check that its certificate is" in caplog.text


def test_a_server_that_is_not_pinned_is_warned_of(site, once):
    for options in ({"security": site.security()}, {"login": "op3r:s3%40cret@"}):
        with pytest.warns(UserWarning, match="is not pinned") as caught:
            site.plant([site.add()], **options)
        assert caught[0].filename == __file__ and "cret" not in str(caught[0].message)
    assert once(site.plant([site.add()], security=site.security()), [0.5])["valid"] == [1]


def test_a_login_works_and_is_never_shown(site, driven, tmp_path, caplog, monkeypatch):
    monkeypatch.setenv("PLC_PASSWORD", "s3@cret")
    shown = []
    for password, valid in (("s3%40cret", 1), ("${PLC_PASSWORD}", 1), ("cret-wrong", 0)):
        with driven(site.plant([site.add()], f"op3r:{password}@"), [1.0]) as run:
            assert run.step()["valid"] == [valid]
            shown += [repr(run.sim.result().metadata), repr(run.plant), str(run.diagram)]
    for suffix in ("svg", "dot", "mmd"):
        run.diagram.export(path := tmp_path / f"loop.{suffix}")
        shown.append(path.read_text("utf-8"))
    with pytest.raises(pz.DiagramError) as caught:
        OpcUaPlant("http://op3r:s3cret@plc", x=["i=1"], period=1)
    logged = [r.getMessage() for r in caplog.records if not r.name.startswith("asyncua.server")]
    text = " ".join([*shown, str(caught.value), *logged])
    assert "BadUserAccessDenied" in text and "cret" not in text and "op3r" not in text


def test_a_password_whose_variable_is_not_set_stops_the_run(site, once, monkeypatch):
    monkeypatch.delenv("PLC_PASSWORD", raising=False)
    with pytest.raises(pz.SimulationError, match="PLC_PASSWORD is not set"):
        once(site.plant([site.add()], "op3r:${PLC_PASSWORD}@"), [1.0])


def test_variables_are_stored_in_place_of_passwords():
    def stored(login="", security=""):
        plant = OpcUaPlant(f"opc.tcp://{login}{HOST}/ua", x=["i=1"], period=1, security=security)
        return plant._without_secrets("PLC")

    signed = "Basic256Sha256,Sign,me.der,me.pem{},plc.der".format
    assert stored("o%40p:s3:c@ret@", signed("::h1dden")) == {
        "url": f"opc.tcp://o%40p:${{PLC_PASSWORD}}@{HOST}/ua",
        "security": signed("::${PLC_KEY_PASSWORD}"),
    }
    assert stored() == stored("op@", signed("")) == stored("op:${A}@", signed("::${B}")) == {}
