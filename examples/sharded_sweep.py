"""A sweep over two CPU devices that pauses, saves a checkpoint with Orbax, and goes on from it."""

import functools
import tempfile

import jax
import numpy as np
import orbax.checkpoint as ocp

import adajax
from adajax import problems

from output import panels, save


def main(games=64, size=30, steps=500):
    sweep = functools.partial(
        adajax.sweep,
        functools.partial(problems.random_matrix_game, rows=size),
        adajax.extragradient,
        instances=jax.random.split(jax.random.key(0), games),
        grid={"learning_rate": np.logspace(-2, 1, 5)},
        max_steps=steps,
        tol=0,
        record_every=10,
    )
    with tempfile.TemporaryDirectory() as folder, ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(f"{folder}/half", sweep())
        checkpointer.wait_until_finished()
        result = sweep(resume=checkpointer.restore(f"{folder}/half"), progress=True)
    print(f"On {jax.device_count()} devices, the best step is {result.best()}")
    print(result.to_pandas().groupby("learning_rate").gap.median())

    figure, ax = panels(width=5.5)
    adajax.plot.convergence(result, ax=ax).axvline(steps, color="0.5", linestyle=":")
    ax.set(title="the dotted line marks the checkpoint")
    save(figure, "sharded_sweep")
    return result


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)  # before the first computation
    main()
