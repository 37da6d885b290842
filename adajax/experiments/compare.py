"""Several methods on the same instances, noise and budget."""

import functools
from collections.abc import Mapping
from typing import Any

from adajax._base.precision import highest_unless_set
from adajax._base.warning import warn
from adajax.experiments import ranking
from adajax.experiments.checkpoints.comparisons import claim_checkpoints
from adajax.experiments.checkpoints.files import as_folder
from adajax.experiments.checkpoints.sharing import shared_among_processes
from adajax.experiments.comparison import Comparison, Cost
from adajax.experiments.devices import with_callers_sharding
from adajax.experiments.experiment import Experiment, Keeper, Options, on_a_suitable_mesh
from adajax.experiments.result import SweepInterrupted, SweepResult
from adajax.solving.debugging import without_nan_checks


@without_nan_checks()
@highest_unless_set()
def compare(
    problem: Any,
    methods: Mapping[str, Any],
    *,
    by: str | None = None,
    maximize: bool = False,
    per_instance: bool = False,
    **options: Any,
) -> Comparison:
    """Runs several methods on the same instances, with the same noise and the same budget of steps.

    The result prints as a table, and `plot.convergence` and `plot.profile` draw it. The inputs of all methods are
    checked before any of them runs.

    Args:
        problem: A problem, or a function that makes one, as in `sweep`.
        methods: For each name, a built method, any optax optimizer, None for the default, a function that builds a
            method as in `sweep`, or a pair of such a function and its grid. It then competes at its best point.
        by: What makes a grid point the best, as in `SweepResult.best`.
        maximize: Whether the highest value of `by` wins.
        per_instance: Whether a method competes on each instance at the grid point that is best for that instance.
        options: Any keywords of `sweep` but `grid`. `resume` takes an earlier comparison.

    Raises:
        SweepInterrupted: On Ctrl-C. It holds a comparison with the finished runs.

    Examples:
        >>> comparison = adajax.compare(
        ...     lambda key: problems.random_matrix_game(key, 5),
        ...     {"AdaPEG": adajax.ada_peg(), "EG": (adajax.extragradient, {"learning_rate": [0.001, 0.25, 10]})},
        ...     instances=jax.random.split(jax.random.key(0), 8), max_steps=200, tol=0)
        >>> print(comparison["EG"].gap.shape, comparison.best("EG"))
        (8, 3) {'learning_rate': 0.25}
    """
    entries, shared = _checked_methods(methods), _checked_options(options)
    ranking.check_per_instance(per_instance, shared.instances is not None)
    results, costs = _finished_earlier(shared.resume, entries)

    def prepare() -> dict[str, Experiment]:
        return {name: _prepared(problem, name, *entries[name], shared) for name in entries if name not in results}

    with on_a_suitable_mesh(prepare, problem) as experiments:
        for experiment in experiments.values():
            ranking.check_ranking(experiment.like, by, maximize)
        extra_calls = {name: experiment.makes_extra_calls() for name, experiment in experiments.items()}
        checkpoints: Mapping[str, Keeper] = {}
        if shared.checkpoint is not None and experiments:
            folder = as_folder(shared.checkpoint, "checkpoint")
            notes = dict(methods=list(entries), by=by, maximize=maximize, per_instance=per_instance)
            claim = functools.partial(claim_checkpoints, folder, experiments, extra_calls, **notes)
            checkpoints = shared_among_processes(claim, experiments)
        made, is_interrupted = _run_in_turn(experiments, checkpoints)
    results |= made
    for name in made:
        costs[name] = Cost(experiments[name].seconds, experiments[name].compile_seconds, extra_calls[name])
    ordered = {name: with_callers_sharding(results[name], problem, None) for name in entries if name in results}
    comparison = Comparison(ordered, costs, by, maximize, is_interrupted, per_instance)
    if is_interrupted:
        raise SweepInterrupted(comparison)
    for note in comparison.warnings():
        warn(note)
    return comparison


def _run_in_turn(
    experiments: dict[str, Experiment], checkpoints: Mapping[str, Keeper]
) -> tuple[dict[str, SweepResult], bool]:
    """The results of the methods that have run, and whether Ctrl-C cut them short."""
    results = {}
    for name, experiment in experiments.items():
        try:
            results[name] = experiment.run(checkpoints.get(name), is_timed=True)
        except SweepInterrupted as interruption:
            return results | {name: interruption.result}, True
        except KeyboardInterrupt:
            return results, True
    return results, False


def _checked_methods(methods: Any) -> dict[str, tuple[Any, Any]]:
    """For each name, the method and its grid or None."""
    if not (isinstance(methods, Mapping) and methods and all(isinstance(name, str) for name in methods)):
        raise TypeError(
            '`methods` must map names to methods, as in {"default": None, "Adam": optax.adam(0.1)}, '
            f"got {type(methods).__name__}."
        )
    return {
        name: tuple(entry) if type(entry) in (tuple, list) and len(entry) == 2 else (entry, None)
        for name, entry in methods.items()
    }


def _checked_options(options: dict[str, Any]) -> Options:
    if "grid" in options:
        raise TypeError('`compare` takes no `grid`. Give each method its own: {"name": (function, grid)}.')
    if unknown := options.keys() - set(Options._fields):
        raise TypeError(
            f"`compare` has no option `{min(unknown)}`. It takes `by`, `maximize`, `per_instance` and those of `sweep`."
        )
    if not isinstance(options.get("resume"), Comparison | None):
        raise TypeError(f"`resume` must be what `compare` returned, got {type(options['resume']).__name__}.")
    return Options(**options)


def _finished_earlier(resume: Comparison | None, names: Any) -> tuple[dict[str, SweepResult], dict[str, Cost]]:
    """The methods that an interrupted comparison had finished, which go no further."""
    if resume is None or not resume.is_interrupted:
        return {}, {}
    finished = [name for name in names if name in resume and resume.is_finished(name)]
    return {name: resume[name] for name in finished}, {name: resume.costs[name] for name in finished}


def _prepared(problem: Any, name: str, method: Any, grid: Any, shared: Options) -> Experiment:
    resume = shared.resume
    if resume is not None and name not in resume and not resume.is_interrupted:
        raise ValueError(f'`resume` has no method "{name}", which would get fewer steps. Pass the same `methods`.')
    try:
        options = shared._replace(grid=grid, resume=None if resume is None else resume.get(name))
        experiment = Experiment(problem, method, options)
        if experiment.is_traced:
            raise TypeError("`compare` times its runs, so it cannot go under `jit`, `vmap` or `grad`. Use `sweep`.")
        experiment.trace()
    except (TypeError, ValueError) as error:
        error.add_note(f'This came from `methods["{name}"]`.')
        raise
    return experiment
