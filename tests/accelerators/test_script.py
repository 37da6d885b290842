"""The script behind `make accelerator` fails on a wrong answer. CI runs it whole, where the answers are right."""

import dataclasses

import pytest

import adajax

import accelerator


def test_a_wrong_answer_or_a_crash_fails_the_checks_but_stops_none(monkeypatch, capsys):
    def off_by_a_little():
        problem, expected = accelerator.small_smooth()
        return problem, 1.02 * expected

    checks = {"off": lambda: accelerator.solved(off_by_a_little), "crash": lambda: 1 / 0}
    monkeypatch.setattr(accelerator, "CHECKS", checks)
    monkeypatch.setattr(accelerator, "checkpoint", lambda: "")
    with pytest.raises(SystemExit, match="4 of 5 checks failed"):
        accelerator.run_part("checks")
    assert capsys.readouterr().out.count("the error is 2.0e-02") == 2


def test_a_wrong_sweep_is_not_timed_as_a_success(monkeypatch):
    def with_the_players_swapped(*args, sweep=adajax.sweep, **options):
        result = sweep(*args, **options)
        return dataclasses.replace(result, params=result.params[::-1])

    monkeypatch.setattr(adajax, "sweep", with_the_players_swapped)
    with pytest.raises(accelerator.WrongAnswer, match="from that of the loop"):
        accelerator.extragradient_sweep(2, 2, 5, 20)


def test_a_part_that_fails_gives_a_failing_exit(monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "none")
    with pytest.raises(SystemExit, match="Failed: devices"):
        accelerator.main(["devices"])
