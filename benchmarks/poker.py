"""Sequential games against OpenSpiel's C++ CFR+, and against LiteEFG's if that is installed. All are in float64.

A peer's time leaves out its own tests of the gap. Ours includes them. On Liar's dice the peers take many minutes, so
OpenSpiel's time is scaled from its first 100 iterations, unless `--full` is given.

Install LiteEFG with `--no-deps`, since it asks for an older JAX that its C++ solver does not use.
"""

import functools
import importlib.util
import resource
import sys

import jax
import pyspiel

import adajax
from adajax import problems

from harness import main, race, report, seconds


def until(goal, iterate, gap, period):
    """The time and the number of the iterations that bring the gap down to the goal."""
    total = count = 0
    while not count or gap() > goal:
        total += sum(seconds(iterate)[0] for _ in range(period))
        count += period
    return total, count


def openspiel(game, goal):
    solver = pyspiel.CFRPlusSolver(game)
    return until(goal, solver.evaluate_and_update_policy, lambda: pyspiel.nash_conv(game, solver.average_policy()), 20)


def openspiel_by_a_sample(problem, game, goal, sample=100):
    """The time of its first iterations, scaled to the number that our own CFR+ needs."""
    count = int(adajax.solve(problem, adajax.cfr("plus"), tol=goal).steps) // 2
    solver = pyspiel.CFRPlusSolver(game)
    return count / sample * sum(seconds(solver.evaluate_and_update_policy)[0] for _ in range(sample)), count


def lite_efg(game, goal):
    import LiteEFG
    from LiteEFG.baselines import CFRplus

    graph, environment = CFRplus.graph(), LiteEFG.OpenSpielEnv(game, traverse_type="Enumerate")
    environment.set_graph(graph)

    def iterate():
        graph.update_graph(environment)
        environment.update_strategy(graph.current_strategy())

    return until(goal, iterate, lambda: sum(environment.exploitability(graph.strategy, "linear-avg-iterate")), 20)


def against_peers(name, build, goal, target, is_slow=False):
    building, problem = seconds(build)
    ((time, compiling, solution),) = race(functools.partial(adajax.solve, problem, tol=goal), repeats=3)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    game, policy = pyspiel.load_game(name), problem.policy(solution.params)
    judged = pyspiel.nash_conv(game, {state: list(chances.items()) for state, chances in policy.items()})
    assert solution.certified and abs(judged - solution.gap) < 1e-12
    print(f"  {name}: built in {building:.1f} s; {solution.steps} steps in {time:.3f} s; compiled in {compiling:.1f} s")
    print(f"  {name}: value {solution.value:.5f}")
    report(f"{name}: peak memory of the process", peak, 2, at_most=True, unit=" GB")
    peers = {"OpenSpiel": openspiel} | ({"LiteEFG": lite_efg} if importlib.util.find_spec("LiteEFG") else {})
    if is_slow and "--full" not in sys.argv:
        peers = {"OpenSpiel, by a sample": functools.partial(openspiel_by_a_sample, problem)}
    for peer, solver in peers.items():
        theirs, count = solver(game, goal)
        detail = f"{count} iterations in {theirs:.2f} s; {theirs / (time + compiling):.2f}x with our compilation"
        report(
            f"{name} to {goal:g}, against {peer}", theirs / time, None if peer == "LiteEFG" else target, detail=detail
        )


@jax.jit
def gap_under_jit(problem, goal):
    return adajax.solve(problem, tol=goal).gap


def leduc():
    against_peers("leduc_poker", problems.leduc_poker, 5e-4, 100)
    ((time, compiling, gap),) = race(functools.partial(gap_under_jit, problems.leduc_poker(), 5e-4), repeats=3)
    assert gap <= 5e-4
    print(f"  leduc_poker under jit: {time:.3f} s; compiled in {compiling:.1f} s")


def leduc_precisely():
    ((time, _, solution),) = race(functools.partial(adajax.solve, problems.leduc_poker(), tol=1e-8), repeats=1)
    assert solution.certified
    report("leduc_poker to 1e-8: steps", solution.steps, 150_000, at_most=True, unit="", detail=f"{time:.2f} s")


def liars_dice():
    against_peers("liars_dice", problems.liars_dice, 1e-4, 50, is_slow=True)


OTHER_GAMES = {
    "Leduc poker": "leduc_poker",
    "Goofspiel": "turn_based_simultaneous_game(game=goofspiel(num_cards=4,imp_info=True))",
    "Battleship": "battleship(board_width=2,board_height=2,ship_sizes=[2],ship_values=[1],num_shots=3,"
    "allow_repeated_shots=False)",
}


def methods(goals=(1e-3, 1e-5, 1e-8), every=100):
    """The steps to each gap, as a share of the first one."""
    rivals = {"default": None, "discounted": adajax.cfr(), "predictive, gamma=4": adajax.cfr("predictive", gamma=4)}
    for name, rules in OTHER_GAMES.items():
        problem = problems.sequential_game(pyspiel.load_game(rules))
        first = jax.jit(problem.gap)(problem.x0)
        for rival, method in rivals.items():
            gaps = adajax.solve(problem, method, tol=goals[-1] * first, record_every=every).history.gap / first
            steps = [int(every * ((gaps <= goal).argmax() + 1)) if (gaps <= goal).any() else None for goal in goals]
            print(f"  {name}, {rival}: {steps} steps to {goals}", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(leduc, liars_dice, leduc_precisely, methods)
