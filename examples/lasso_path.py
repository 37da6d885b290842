"""A lasso path on the unscaled diabetes data, with the weight chosen by five-fold cross-validation."""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_diabetes

import adajax
from adajax import problems

from output import panels, save


def main(count=40, folds=5):
    diabetes = load_diabetes(scaled=False)
    features, target = diabetes.data, diabetes.target
    # From this weight upward, every coefficient is 0.
    largest = np.abs((target - target.mean()) @ features).max() / len(target)
    weights = np.geomspace(largest, 1e-4 * largest, count)

    def fit(is_used):
        def lasso(weight):
            return problems.lasso(features, target, weight, intercept=True, sample_weight=is_used)

        return adajax.path(lasso, weights)

    # Each of the first rows leaves one fold out, and the last uses all the data.
    is_used = np.arange(len(target)) % folds != np.arange(folds + 1)[:, None]
    paths = jax.vmap(fit)(is_used)
    squares = (paths.params @ features.T + paths.aux["intercept"][..., None] - target) ** 2
    held_out = jnp.mean(squares[:folds], axis=-1, where=~is_used[:folds, None])
    errors, spread = held_out.mean(axis=0), held_out.std(axis=0, ddof=1) / folds**0.5
    # The one-standard-error rule takes the largest weight whose error is that close to the least.
    chosen, whole = int(np.argmax(errors <= errors.min() + spread[errors.argmin()])), paths[folds]
    print(paths.message)
    print(f"The chosen weight is {weights[chosen]:.3g}, with a held-out mean squared error of {errors[chosen]:.0f}")
    print({name: round(float(w), 2) for name, w in zip(diabetes.feature_names, whole.params[chosen], strict=True) if w})

    figure, (left, right) = panels(2, width=5)
    adajax.plot.path(whole, names=diabetes.feature_names, ax=left).set_yscale("symlog", linthresh=1)
    left.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small")
    right.semilogx(weights, errors, label="held out, ± one standard error")
    right.fill_between(weights, errors - spread, errors + spread, alpha=0.2)
    right.semilogx(weights, squares[folds].mean(axis=-1), label="training")
    right.set(xlabel="weight", ylabel="mean squared error")
    for ax in left, right:
        ax.axvline(weights[chosen], color="0.5", linestyle=":", label="chosen weight")
    right.legend(fontsize="small")
    save(figure, "lasso_path")
    return weights, paths, errors, chosen


if __name__ == "__main__":
    main()
