"""Imports point down the list of layers, and packages keep their underscore names to themselves."""

import ast

import pytest

from helpers import ROOT

SOURCE = ROOT / "adajax"
LAYERS = [
    ("__init__",),
    ("compat.modules", "extend", "loading"),
    ("stored", "contracts"),
    ("plot",),
    ("experiments", "compat.folders"),
    ("solving",),
    ("compat",),
    ("certificates", "defaults"),
    ("methods.auto",),
    ("methods.wrappers",),
    ("methods.games",),
    ("methods.descent", "methods.interior", "methods.monotone"),
    ("methods.core", "methods", "schedules"),
    ("problems",),
    ("penalties",),
    ("sets",),
    ("_base",),
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
NAMEDTUPLE = {"_replace", "_fields", "_asdict", "_field_defaults"}


def layer_of(module):
    parts = module.split(".")
    return ".".join(parts[:2]) if ".".join(parts[:2]) in DEPTH else parts[0]


MODULES = {
    ".".join(path.relative_to(SOURCE).with_suffix("").parts): ast.parse(path.read_text())
    for path in SOURCE.rglob("*.py")
}


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("layer", DEPTH)
def test_imports_point_down_and_use_public_names(layer):
    trees = [tree for module, tree in MODULES.items() if layer_of(module) == layer]
    assert trees
    for name in (name for tree in trees for name in imported(tree)):
        assert "._src" not in name
        if name.startswith("adajax.") and (other := layer_of(name := name.removeprefix("adajax."))) != layer:
            assert DEPTH[other] > DEPTH[layer] or {layer, other} == {"experiments", "compat.folders"}, name
            assert not any(part.startswith("_") for part in name.split(".")[1:]), name


def test_every_module_has_a_layer():
    assert {layer_of(module) for module in MODULES} == set(DEPTH)


@pytest.mark.parametrize("layer", DEPTH)
def test_underscore_attributes_stay_in_their_package(layer):
    nodes = [node for module, tree in MODULES.items() if layer_of(module) == layer for node in ast.walk(tree)]
    defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    defined |= {
        getattr(node, "attr", None) or node.id
        for node in nodes
        if isinstance(getattr(node, "ctx", None), ast.Store) and isinstance(node, ast.Name | ast.Attribute)
    }
    read = {
        node.attr for node in nodes if isinstance(node, ast.Attribute) and node.attr[0] == "_" and node.attr[-1] != "_"
    }
    assert read <= defined | NAMEDTUPLE


def test_the_run_loop_knows_no_particular_method():
    for module, tree in MODULES.items():
        if layer_of(module) in ("solving", "certificates", "experiments"):
            methods = [name for name in imported(tree) if name.startswith("adajax.methods")]
            assert all(name.startswith("adajax.methods.core") for name in methods)


def test_only_loading_and_resuming_know_of_older_releases():
    importers = {module for module, tree in MODULES.items() if any(".compat" in name for name in imported(tree))}
    importers = {module for module in importers if not module.startswith(("compat.", "experiments.checkpoints."))}
    assert importers == {"__init__", "stored", "solving.saved", "solving.resume"}
