"""Gradient descent, Nesterov and Barzilai-Borwein on ½‖Dᵀx − b‖², whose condition number grows as n²."""

import jax

import adajax
from adajax import problems

from output import panels, save


def main():
    figure, axes = panels(2)
    errors = {}
    for ax, (size, steps) in zip(axes, [(100, 500), (1000, 1000)], strict=True):
        problem = problems.differencing_least_squares(jax.random.key(0), size)
        known = problem.known
        methods = {
            "gradient descent": adajax.gradient_descent(1 / known.lipschitz),
            "Nesterov": adajax.nesterov(1 / known.lipschitz),
            "Barzilai-Borwein": adajax.barzilai_borwein(),
        }
        runs = adajax.compare(problem, methods, max_steps=steps, tol=0, record_every=1)
        errors[size] = {name: float(run.value - known.value) for name, run in runs.items()}
        print(f"n = {size}, f − f* after {steps} steps:", ", ".join(f"{k} {v:.0e}" for k, v in errors[size].items()))
        adajax.plot.convergence(runs, metric="value", optimum=known.value, ax=ax).set(
            title=f"n = {size}", xscale="linear"
        )
    save(figure, "differencing")
    return errors


if __name__ == "__main__":
    with jax.enable_x64():
        main()
