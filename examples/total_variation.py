"""Removes added noise from one row of a photograph, and keeps its edges.

The photograph is scikit-learn's flower.jpg, from flickr.com/photos/vultilion (CC BY 2.0).
"""

import numpy as np
from sklearn.datasets import load_sample_image

import adajax
from adajax import problems

from output import panels, save


def main(noise=0.1, count=25):
    clean = load_sample_image("flower.jpg")[200, :, 0] / 255
    noisy = clean + noise * np.random.default_rng(0).normal(size=clean.shape)
    weights = np.geomspace(10, 0.01, count)
    path = adajax.path(lambda weight: problems.total_variation_denoising(noisy, weight), weights)

    # The discrepancy principle needs no clean signal: take the largest weight that removes no more than the noise.
    removed, errors = (np.sqrt(np.mean((path.params - signal) ** 2, axis=1)) for signal in (noisy, clean))
    chosen = int(np.argmax(removed <= noise))
    pieces = 1 + np.count_nonzero(np.diff(path.params[chosen]))
    print(path.message)
    print(f"The weight {weights[chosen]:.2g} gives {pieces} constant pieces for {len(clean)} pixels.")
    print(f"The root mean square error falls from {noise} to {errors[chosen]:.3f}")

    figure, (left, right) = panels(2, width=5.2)
    left.plot(noisy, ".", color="0.75", markersize=3, label="noisy")
    left.plot(clean, color="C1", linewidth=1, label="original")
    left.plot(path.params[chosen], color="C0", label="denoised")
    left.set(xlabel="pixel", ylabel="red intensity")
    right.semilogx(weights, errors, label="denoised")
    right.axhline(noise, color="0.75", label="noisy")
    right.axvline(weights[chosen], color="0.5", linestyle=":", label="chosen weight")
    right.set(xlabel="weight", ylabel="root mean square error")
    for ax in left, right:
        ax.legend(fontsize="small")
    save(figure, "total_variation")
    return path, chosen, pieces, errors


if __name__ == "__main__":
    main()
