"""The modules of release 0.1, whose pickles name them."""

import sys
import types

from adajax import sets, stored

_OLD_MODULES = {
    "adajax.methods": (
        "_ada_extragradient _adagrad _agd_plus _auto_bilinear _auto_extragradient _auto_gradient _auto_lbfgs "
        "_auto_subgradient _average _barzilai_borwein _extragradient _fallback _gradient_descent _inner _local_step "
        "_mirror _nesterov _optimistic _progress _projected _restarted"
    ),
    "adajax.run": "_bundle _solution _sweep_result",
    "adajax.sets": "_affine _ball _box _product _section _simplex",
}


def register_old_modules() -> None:
    """`pickle` imports adajax before it looks for one of these, and so finds it here."""
    sys.modules.setdefault("adajax.run", types.ModuleType("adajax.run"))
    for package, names in _OLD_MODULES.items():
        for name in names.split():
            sys.modules[f"{package}.{name}"] = sets if package == sets.__name__ else stored
