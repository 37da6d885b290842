"""The package as it is installed and imported."""

import shutil
import subprocess
import sys

import uv

from helpers import ROOT, output_of, python_blocks, start_python

AFTER_THE_EXAMPLE = """
import importlib.resources, sys
assert importlib.resources.files("adajax").joinpath("py.typed").is_file() and sys.prefix in adajax.__file__
for needs_an_extra in lambda: adajax.plot.convergence(solution), lambda: adajax.solve(problem, progress=True):
    try:
        needs_an_extra()
    except ImportError as error:
        print(error)
"""


def call(*command, cwd=None):
    finished = subprocess.run([*map(str, command)], cwd=cwd, capture_output=True, text=True, check=False)
    assert finished.returncode == 0, finished.stderr


def test_a_wheel_and_a_git_url_run_the_readme_with_no_extras(tmp_path):
    source, tool, python = tmp_path / "source", uv.find_uv_bin(), tmp_path / "env" / "bin" / "python"
    shutil.copytree(ROOT / "adajax", source / "adajax", ignore=shutil.ignore_patterns("__pycache__"))
    for name in "pyproject.toml", "README.md":
        shutil.copy(ROOT / name, source)
    for command in ["init"], ["add", "."], ["-c", "user.name=test", "-c", "user.email=test", "commit", "-m", "test"]:
        call("git", *command, cwd=source)
    call(tool, "build", "--wheel", "--out-dir", tmp_path, source)
    call(tool, "venv", "--python", sys.executable, tmp_path / "env")
    for requirement in next(tmp_path.glob("*.whl")), f"git+{source.as_uri()}":
        call(tool, "pip", "install", "--python", python, "--reinstall-package", "adajax", requirement)
        code = python_blocks(ROOT / "README.md")[0] + AFTER_THE_EXAMPLE
        output = output_of(start_python("-c", code, python=python, cwd=tmp_path / "env"))
        assert "converged" in output and "pip install matplotlib" in output and "pip install tqdm" in output


def test_importing_changes_no_setting_and_starts_no_backend():
    code = "import jax, optax; before = dict(jax.config.values); import adajax; print(before == jax.config.values)"
    # With no such platform, starting a backend would fail.
    assert output_of(start_python("-c", code, JAX_PLATFORMS="none")) == "True\n"


CACHED_RUN = """
import sys, jax, adajax
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.monitoring.register_event_listener(lambda event, **_: print(event.rpartition("/")[2]))
center = float(sys.argv[2])
adajax.solve(adajax.Minimization(lambda x: (x - center) ** 2, 0.0))
"""


def test_a_second_process_finds_the_run_in_the_persistent_cache(tmp_path):
    first, second = (output_of(start_python("-c", CACHED_RUN, tmp_path, center)) for center in (1.5, 2.5))
    assert "cache_misses" in first and "cache_hits" in second and "cache_misses" not in second
