"""Filter and fit records that are sharded over all devices, and compare with one device.

`test_devices` runs this in processes of its own, since the devices are fixed when JAX starts.
With `launch`, inside an empty network namespace, it starts itself as two processes.
"""

import fcntl
import math
import os
import re
import socket
import struct
import subprocess
import sys

import jax
import numpy as np
import problems
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import eivjax as eiv

RECORDS, SHORT, CHANNELS = 8, 16, 2


def launch():
    assert os.readlink("/proc/self/ns/net") != sys.argv[2], "not in a namespace of its own"
    set_flags, up_and_running = 0x8914, 0x41
    with socket.socket() as handle:
        fcntl.ioctl(handle, set_flags, struct.pack("16sH22x", b"lo", up_and_running))
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    workers = [subprocess.Popen([sys.executable, __file__, rank], env=direct) for rank in "01"]
    sys.exit(any([worker.wait() for worker in workers]))  # noqa: C419, as both must be awaited


def assert_exchanges_only_sums(compiled, length):
    """No record moves: devices share only sums, none larger than one record's pattern of gaps."""
    text = compiled.as_text()
    assert not re.search(r"(all-gather|all-to-all|collective-permute)(-start)?\(", text)
    for shapes in re.findall(r"= (.*?) all-reduce(?:-start)?\(", text):
        for shape in re.findall(r"\[([\d,]+)\]", shapes):
            assert math.prod(map(int, shape.split(","))) <= CHANNELS * length, shapes


def compare():
    # One process has a mesh with explicit axes and records of several segments; two have neither.
    alone = jax.process_count() == 1
    mesh = jax.make_mesh((4,), ("records",)) if alone else Mesh(jax.devices(), "records")
    by_record, length = NamedSharding(mesh, PartitionSpec("records")), 320 if alone else SHORT
    system = eiv.StateSpace([[0.9, 0.2], [0, 0.5]], [[1], [1]], [[1, 0]], 0.5)
    noise, rng = eiv.Noise(0.3, 0.2), np.random.default_rng(0)
    u, y = rng.normal(size=(2, RECORDS, length, 1))
    gappy = np.where(rng.random(y.shape) < 0.1, np.nan, y)

    def spread(array):
        return jax.make_array_from_callback(array.shape, by_record, lambda index: array[index])

    estimate = jax.jit(lambda u, y: eiv.filter(system, noise, u, y).u)
    sharded = estimate.lower(spread(u), spread(y)).compile()
    assert_exchanges_only_sums(sharded, length)
    for measured in (y, gappy):
        found = sharded(spread(u), spread(measured))
        expected = np.stack([estimate(*record) for record in zip(u, measured, strict=True)])
        assert found.sharding.is_equivalent_to(by_record, 3)
        for shard in found.addressable_shards:
            problems.assert_close(shard.data, expected[shard.index])

    short = u[:, :SHORT], y[:, :SHORT]
    if alone:
        gradient = jax.grad(lambda noise, *data: eiv.log_likelihood(system, noise, *data).sum())
        compiled = jax.jit(gradient).lower(noise, *map(spread, short)).compile()
        assert_exchanges_only_sums(compiled, SHORT)
    else:
        found, expected = (eiv.fit_noise(system, *data) for data in (map(spread, short), short))
        assert found.converged
        problems.assert_close(found.noise.input, expected.noise.input, 1e-5)
        problems.assert_close(found.log_likelihood, expected.log_likelihood)
    print(f"agreed on {jax.device_count()} devices")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:2] == ["launch"]:
        launch()
    if sys.argv[1:]:
        address = "127.0.0.1:7000"
        jax.distributed.initialize(address, 2, int(sys.argv[1]), coordinator_bind_address=address)
    compare()
