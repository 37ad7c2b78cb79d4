"""Runs one batch on two CPU devices: OUTPUT [PORT RANK]. With a port, they are two processes."""

import sys

import jax
import numpy as np


def search():
    from families import points

    import snee_jax as snee

    centres = np.random.default_rng(0).normal(size=(7, 3, 2))
    return snee.find_knee_batch(points(centres[0]), (centres,), chunk_size=2)


if __name__ == "__main__":
    output, *cluster = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    if cluster:
        address = f"127.0.0.1:{cluster[0]}"
        jax.distributed.initialize(address, 2, int(cluster[1]), coordinator_bind_address=address)
    else:
        jax.config.update("jax_num_cpu_devices", 2)
    assert jax.device_count() == 2
    np.save(output, search().x)
