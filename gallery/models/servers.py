"""A Modbus server and an OPC UA server on the loopback address, each with a function behind it.

Both serve two set points and the measurements that `measure(x)` returns, in a thread of their own.
"""

import asyncio
import contextlib
import socket
import threading

import numpy as np

HOST = "127.0.0.1"


def free_port():
    with socket.create_server((HOST, 0)) as probe:
        return probe.getsockname()[1]


@contextlib.contextmanager
def in_thread(start):
    """Run a server. `start` is a coroutine that starts it and returns the one that stops it."""
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    stop = asyncio.run_coroutine_threadsafe(start(), loop).result()
    try:
        yield
    finally:
        asyncio.run_coroutine_threadsafe(stop(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


def modbus_device(port, on_access):
    """Serve 400 registers. `on_access(registers, address, written)` sees each request first."""
    from pymodbus.server import ModbusTcpServer
    from pymodbus.simulator import DataType, SimData, SimDevice

    async def action(function, first, address, count, registers, written):
        return on_access(registers, address, written)

    async def start():
        data = SimData(0, count=400, datatype=DataType.REGISTERS)
        server = ModbusTcpServer(SimDevice(1, [data], action=action), address=(HOST, port))
        await server.serve_forever(background=True)
        return server.shutdown

    return in_thread(start)


def modbus(port, measure):
    """The set points are int16 thousandths at 0 and 1, and the measurements float32 from 10 on."""

    def on_access(registers, address, written):
        if written:
            x = np.array(written, np.uint16).view(np.int16) / 1000
            words = np.array(measure(x), ">f4").view(">u2").tolist()
            registers[10 : 10 + len(words)] = words

    return modbus_device(port, on_access)


def opcua(port, measure, inputs, outputs, users=None):
    """Each name is a node "ns=2;s=<name>". A measurement of None gets a bad status."""
    from asyncua import Server, ua
    from asyncua.common.callback import CallbackType

    async def start():
        server = Server(user_manager=users)
        await server.init()
        server.set_endpoint(f"opc.tcp://{HOST}:{port}")
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        await server.register_namespace("urn:example:plant")
        nodes = {}
        for name in (*inputs, *outputs):
            add = server.nodes.objects.add_variable
            nodes[name] = await add(f"ns=2;s={name}", name, 0.0, ua.VariantType.Float)
            await nodes[name].set_writable(name in inputs)

        async def respond(event, _):
            if event.is_external:
                x = np.array([await nodes[name].read_value() for name in inputs])
                for name, value in zip(outputs, measure(x), strict=True):
                    code = ua.StatusCodes.BadSensorFailure if value is None else ua.StatusCodes.Good
                    number = ua.Variant(float(value or 0), ua.VariantType.Float)
                    reading = ua.DataValue(number, ua.StatusCode(code))
                    await server.write_attribute_value(nodes[name].nodeid, reading)

        server.subscribe_server_callback(CallbackType.PostWrite, respond)
        await server.start()
        return server.stop

    return in_thread(start)
