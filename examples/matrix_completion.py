"""Fills in a photograph that has lost half of its pixels, with a matrix of low rank.

The photograph is scikit-learn's china.jpg, by danielbuechele on Flickr (CC BY 2.0).
"""

import numpy as np
from sklearn.datasets import load_sample_image

import adajax
from adajax import problems

from output import panels, save


def main(size=160, missing=0.5, weight=0.2):
    photograph = load_sample_image("china.jpg")[100 : 100 + size, 110 : 110 + size].mean(axis=-1) / 255
    is_missing = np.random.default_rng(0).random(photograph.shape) < missing
    damaged = np.where(is_missing, np.nan, photograph)
    solution = adajax.solve(problems.matrix_completion(damaged, weight))

    rank = np.linalg.matrix_rank(solution.params)
    guesses = {"completion": np.asarray(solution.params), "mean": np.nanmean(damaged)}
    errors = {name: np.sqrt(np.mean((guess - photograph)[is_missing] ** 2)) for name, guess in guesses.items()}
    print(solution)
    print(f"Rank {rank}. The missing pixels are off by {errors['completion']:.3f} in root mean square,")
    print(f"against {errors['mean']:.3f} if each is set to the mean of the known ones")

    figure, axes = panels(3, width=3.5)
    images = {"original": photograph, f"{missing:.0%} missing": damaged, f"completed, rank {rank}": solution.params}
    for ax, (title, image) in zip(axes, images.items(), strict=True):
        ax.imshow(image, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
        ax.set(title=title, xticks=[], yticks=[], facecolor="lightsteelblue")
    save(figure, "matrix_completion")
    return solution, rank, errors


if __name__ == "__main__":
    main()
