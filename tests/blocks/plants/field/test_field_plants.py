"""Modbus and OPC UA plants, against real servers that the tests start on the loopback address."""

import contextlib
import runpy
import socket
import struct
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ppdzd_blocks as pz
from ppdzd_blocks.blocks import (
    Actuator,
    Ball,
    Box,
    LowPass,
    ModbusPlant,
    Noise,
    OpcUaPlant,
    Quantizer,
    RateLimiter,
    Register,
    Select,
    UnitDelay,
)
from ppdzd_blocks.diagrams import adaptive

pytestmark = pytest.mark.filterwarnings("ignore:the run fell behind")
servers = SimpleNamespace(
    **runpy.run_path(str(Path(__file__).parents[4] / "gallery/models/servers.py"))
)
HOST, PERIOD = servers.HOST, 0.004
QUICK = {"period": PERIOD, "wait": 0, "timeout": 5}


def corner(x):
    return (x[0] - 2) ** 2 + (x[1] - 1) ** 2, x[0] + x[1] - 1.5


class Rig:
    """A server of either kind with `corner` behind it, and a plant that talks to it."""

    def __init__(self, kind):
        pytest.importorskip({"modbus": "pymodbus", "opcua": "asyncua"}[kind])
        self.kind, self.port, self.written, self.broken = kind, servers.free_port(), [], False

    def measure(self, x):
        self.written.append(x)
        missing = np.nan if self.kind == "modbus" else None
        return (corner(x)[0], missing) if self.broken else corner(x)

    def server(self):
        if self.kind == "modbus":
            return servers.modbus(self.port, self.measure)
        return servers.opcua(self.port, self.measure, ["a", "b"], ["f", "g"])

    def plant(self, **options):
        if self.kind == "modbus":
            x = [Register(i, "int16", scale=0.001) for i in range(2)]
            where = {"x": x, "f": Register(10), "g": [Register(12)]}
            return ModbusPlant(HOST, self.port, **where, **QUICK, **options)
        where = {"x": ["ns=2;s=a", "ns=2;s=b"], "f": "ns=2;s=f", "g": ["ns=2;s=g"]}
        return OpcUaPlant(f"opc.tcp://{HOST}:{self.port}", **where, **QUICK, **options)


@pytest.fixture(params=["modbus", "opcua"])
def rig(request):
    return Rig(request.param)


def driven(plant, x, hard_set=None):
    d = pz.Diagram()
    source = d.add(d.CONSTANT(list(x)), "wanted")
    if hard_set is not None:
        source = source >> d.add(Actuator(hard_set), "x_hat")
    plant = source >> d.add(plant, "plant")
    d.signals(f=plant.f, g=plant.g, valid=plant.valid, applied=plant.applied)
    return d


def steps(sim, count=1):
    sim.advance(count * PERIOD, realtime=1)


def test_it_writes_reads_back_and_survives_bad_readings_and_a_restart(rig):
    with contextlib.ExitStack() as up, pz.Simulation(driven(rig.plant(), [0.5, -0.25])) as sim:
        up.enter_context(rig.server())
        steps(sim, 3)
        assert len(rig.written) == 4
        assert sim["applied"].tolist() == [0.5, -0.25]
        assert (*sim["f"], *sim["g"], *sim["valid"]) == (*corner([0.5, -0.25]), 1)
        rig.broken = True
        steps(sim)
        assert sim["valid"] == 0
        rig.broken = False
        steps(sim)
        assert sim["valid"] == 1
        up.close()
        sim.set("wanted", value=[1.0, 1.0])
        steps(sim, 2)
        assert sim["valid"] == 0
        up.enter_context(rig.server())
        steps(sim, 2)
        assert (*sim["f"], *sim["valid"]) == (1, 1)


def test_a_loop_ends_at_the_optimum_though_its_server_is_killed_in_mid_run(rig):
    limits = Box([0.0004, 0], [0.9996, 1])  # neither bound of x[0] is a value of its register
    loop = adaptive(rig.plant(), limits, x0=[0.2, 0.2], period=PERIOD, resolution=0.001)
    with contextlib.ExitStack() as up, pz.Simulation(loop) as sim:
        up.enter_context(rig.server())
        steps(sim, 4)
        up.close()
        steps(sim, 30)
        up.enter_context(rig.server())
        steps(sim, 150)
        assert sim["x"] == pytest.approx([1, 0.5], abs=0.02)
        assert (sim.result().low("optimizer.valid") == 0).sum() == 30
    assert np.all((limits.lower <= rig.written) & (rig.written <= limits.upper))


class Failing(pz.Block):
    inputs, outputs = {"u": 1}, {"y": 1}

    def __init__(self, error):
        self.error = error
        super().__init__()

    def evaluate(self, t, u, y):
        if t > PERIOD and self.error:
            raise self.error


def test_on_exit_is_written_however_the_run_ends(rig):
    with rig.server():
        for error in (None, RuntimeError, KeyboardInterrupt):
            d = driven(rig.plant(on_exit=[0.125, 0]), [0.5, 0.5], Box(0, 1))
            d["plant"].valid >> d.add(Failing(error))
            with contextlib.suppress(pz.SimulationError, pz.Interrupted), pz.Simulation(d) as sim:
                steps(sim, 4)
            assert [x.tolist() for x in rig.written[-2:]] == [[0.5, 0.5], [0.125, 0]]


def test_an_on_exit_that_cannot_be_written_is_reported():
    d = driven(Rig("modbus").plant(on_exit=0), [0.5, 0.5])
    with pytest.warns(RuntimeWarning, match="could not write on_exit"), pz.Simulation(d) as sim:
        steps(sim)


def test_nothing_connects_but_a_run_in_real_time(rig, tmp_path):
    with socket.create_server((HOST, rig.port)) as listener:
        d = driven(rig.plant(on_exit=0), [0.5, 0.5], Box(0, 1))
        d.validate()
        d.export(tmp_path / "loop.svg")
        pz.Simulation(d).close()
        with pytest.raises(pz.DiagramError, match="realtime"):
            pz.simulate(d, 1)
        with pytest.warns(RuntimeWarning, match="realtime"):
            pz.sweep(lambda: d, [{}], 1)
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()


def test_a_loop_that_ignores_valid_is_stopped_at_a_missing_reading():
    d = driven(Rig("modbus").plant(), [0.5, 0.5])
    d["plant"].f >> d.add(LowPass(1))
    with pytest.raises(pz.SimulationError, match="wire valid"), pz.Simulation(d) as sim:
        steps(sim)


def test_a_late_reply_is_not_taken_for_the_next_one():
    port, delays = servers.free_port(), [0.6]

    def on_access(registers, address, written):
        if not written and delays:
            time.sleep(delays.pop())

    plant = ModbusPlant(HOST, port, x=[Register(0)], period=PERIOD, wait=0, timeout=0.5)
    with servers.modbus_device(port, on_access), pz.Simulation(driven(plant, [1])) as sim:
        steps(sim, 0)
        assert sim["valid"] == 0
        sim.set("wanted", value=2.0)
        steps(sim, 2)
        assert (sim["valid"], sim["applied"]) == (1, 2)


@contextlib.contextmanager
def device():
    """A bare Modbus device: its port, and the address and words of each write."""
    port, writes = servers.free_port(), []
    with servers.modbus_device(port, lambda _, at, new: writes.append((at, new)) if new else None):
        yield port, writes


def once(port, registers, x, hard_set=None, **options):
    plant = ModbusPlant(HOST, port, x=registers, **QUICK, **options)
    with pz.Simulation(driven(plant, x, hard_set)) as sim:
        steps(sim, 0)
        return sim["applied"], sim["g"], sim["valid"]


@pytest.mark.parametrize("order", ["big", "little"])
def test_each_type_has_the_words_that_struct_gives(order):
    codes = {"int16": "h", "uint16": "H", "int32": "i", "uint32": "I", "int64": "q"}
    codes |= {"uint64": "Q", "float32": "f", "float64": "d"}
    with device() as (port, writes):
        for kind, code in codes.items():
            raw = 31000 if kind.startswith("u") else -1234
            register = Register(7, kind, scale=0.5, word_order=order)
            assert once(port, [register], [raw / 2])[0] == raw / 2
            packed = struct.pack(f">{code}", raw)
            words = list(struct.unpack(f">{len(packed) // 2}H", packed))
            assert writes[-1] == (7, words if order == "big" else words[::-1])


def test_long_requests_are_split_and_an_address_that_is_not_there_is_no_reading():
    x = np.arange(100.0)
    with device() as (port, writes):
        g = [Register(198, table="input"), Register(2)]
        applied, got, _ = once(port, [Register(2 * i) for i in range(100)], x, g=g)
        assert np.array_equal(applied, x) and got.tolist() == [99, 1]
        assert [(at, len(words)) for at, words in writes] == [(0, 122), (122, 78)]
        assert once(port, [Register(0)], [1.0], g=[Register(5000)])[2] == 0


def test_a_value_that_does_not_fit_is_refused_and_nothing_is_written():
    with device() as (port, writes):
        for kind, value in (("int16", 32768), ("uint16", -1), ("float32", 1e39)):
            with pytest.raises(pz.SimulationError, match="does not fit register 5"):
                once(port, [Register(0), Register(5, kind)], [1.0, value])
        assert writes == []


def test_rounding_stays_in_the_hard_set():
    tenths = [Register(i, "int16", scale=0.1) for i in range(2)]
    with device() as (port, writes):
        assert once(port, tenths, [0.26, 0.3], Box(0, [0.26, 0.3]))[0].tolist() == [0.2, 0.3]
        assert 0.0999999 < once(port, [Register(0)], [0.1], Box(0, 0.1))[0] <= 0.1
        with pytest.raises(pz.SimulationError, match="finer scale"):
            once(port, tenths, [0.25, 0.25], Box(0.22, 0.28))

        @given(st.floats(0, 2 * np.pi))
        def on_a_circle(angle):
            x = np.array([np.cos(angle), np.sin(angle)])
            once(port, tenths, x, Ball([0, 0], 1))
            raw = np.array(writes[-1][1], np.uint16).view(np.int16)
            assert raw @ raw <= 100 and np.abs(raw / 10 - x).max() < 0.2

        on_a_circle()


def test_coupled_set_points_far_apart_are_written_in_a_safe_order():
    apart = [Register(0), Register(20)]
    with device() as (port, writes):
        for x in ([0.0, 0.9], [0.9, 0.0], [0.0, 0.9]):
            once(port, apart, x, Ball([0, 0], 1))
    assert [at for at, _ in writes[2:]] == [20, 0, 0, 20]


@pytest.mark.parametrize("unreadable", [{30}, {0, 20, 30}])
def test_on_exit_is_written_in_a_safe_order_though_nothing_can_be_read(unreadable):
    from pymodbus.constants import ExcCodes

    port, failing, writes = servers.free_port(), set(), []

    def on_access(registers, address, written):
        if written:
            writes.append((address, written[0]))
        return ExcCodes.DEVICE_FAILURE if address in failing and not written else None

    x = [Register(at, "int16", scale=0.1) for at in (0, 20)]
    plant = ModbusPlant(HOST, port, x=x, f=Register(30), on_exit=[0.9, 0], **QUICK)
    loop = driven(plant, [0, 0.9], Ball([0, 0], 1))
    with servers.modbus_device(port, on_access), pz.Simulation(loop) as sim:
        steps(sim)
        failing |= unreadable
        steps(sim)
        assert sim["valid"] == 0
    assert writes[-2:] == [(20, 0), (0, 9)]


@pytest.mark.filterwarnings("ignore:.*hard set")
@pytest.mark.parametrize(
    "between", [UnitDelay(PERIOD), RateLimiter(1, x0=0), Noise(100, PERIOD), Quantizer(3)]
)
def test_the_hard_set_is_guarded_through_whatever_keeps_its_units(between):
    with device() as (port, writes):
        loop = driven(
            ModbusPlant(HOST, port, x=[Register(0)], **QUICK), [5, 1], Box([4, 1], [6, 1])
        )
        loop.insert("x_hat", Select(1), "picked")
        loop.insert("picked", between, "between")
        with pz.Simulation(loop) as sim, pytest.raises(pz.SimulationError, match="hard set"):
            steps(sim)
        assert writes == []


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Register(0, "float"), "did you mean 'float"),
        (lambda: Register(65535), "limit is 65,534"),
        (lambda: Register(0, scale=0), "not zero"),
        (lambda: ModbusPlant(HOST, x=[0], period=1), r"Register\(0\)"),
        (lambda: ModbusPlant(HOST, x=[Register(0), Register(1)], period=1), "overlap"),
        (lambda: ModbusPlant(HOST, x=[Register(0, table="input")], period=1), "cannot be written"),
        (lambda: ModbusPlant(HOST, x=[Register(0, "uint16")], period=1, on_exit=-1), "not fit"),
        (lambda: ModbusPlant(HOST, x=[Register(0)], period=1, wait=1), "less than the period"),
        (lambda: Register(0, byte_order="BADC"), "byte_order is 'BADC'"),
        (lambda: Register(0, "int16", missing=-3276.8), "give a raw value"),
        (lambda: Register(0, "int16", missing=[0, 0x10000]), "65536, which is no int16"),
        (lambda: ModbusPlant("/dev/ttyUSB0", x=[Register(0)], period=1), "give its baudrate"),
        (lambda: ModbusPlant("COM3", x=[Register(0)], period=1, parity="even"), "parity"),
        (lambda: ModbusPlant("COM3", x=[Register(0)], period=1, baudrate=1, device_id=0), "device"),
        (lambda: ModbusPlant(HOST, x=[Register(0)], period=1, heartbeat=Register(1)), "overlap"),
        (lambda: ModbusPlant(HOST, x=[Register(0)], period=1, permit=4), "permit is 4"),
        (
            lambda: driven(Rig("modbus").plant(on_exit=0), [1, 1], Box(1, 2)).validate(),
            "on_exit = .* is outside the hard set",
        ),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(pz.DiagramError, match=message):
        mistake()


@pytest.mark.parametrize(
    ("nodes", "message"),
    [
        ({"x": ["Flow"]}, "not a node id"),
        ({"x": ["svr=1;i=5"]}, "of this server"),
        ({"x": ["i=5"], "heartbeat": "i=5"}, "twice"),
    ],
)
def test_a_mistaken_node_is_named(nodes, message):
    pytest.importorskip("asyncua")
    with pytest.raises(pz.DiagramError, match=message):
        OpcUaPlant(f"opc.tcp://{HOST}", **nodes, period=1)
