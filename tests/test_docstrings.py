import doctest
import importlib
import inspect
import pkgutil
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adajax

NAMES = dict(adajax=adajax, jax=jax, jnp=jnp, optax=optax, problems=adajax.problems, sets=adajax.sets)
NAMES["penalties"] = adajax.penalties
MODULES = [importlib.import_module(found.name) for found in pkgutil.walk_packages(adajax.__path__, "adajax.")]
FOUND = [test for module in [adajax, *MODULES] for test in doctest.DocTestFinder().find(module, globs=NAMES)]
EXAMPLES = [test for test in FOUND if test.examples]
NAMESPACES = adajax, adajax.extend, adajax.plot, adajax.problems, adajax.schedules, adajax.sets
PUBLIC = {f"{space.__name__}.{name}": getattr(space, name) for space in NAMESPACES for name in space.__all__}


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if inspect.isfunction(value)])
def test_a_public_function_explains_every_argument(name):
    explained = re.findall(r"^    (\w+): ", inspect.getdoc(PUBLIC[name]).partition("Args:")[2], re.MULTILINE)
    assert set(explained) >= set(inspect.signature(PUBLIC[name]).parameters)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_docstring_example(example):
    with np.printoptions(precision=5, suppress=True):
        assert doctest.DocTestRunner().run(example).failed == 0
