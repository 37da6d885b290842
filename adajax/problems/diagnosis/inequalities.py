"""The inequalities of convex analysis, at pairs of points, with an allowance for rounding."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adajax._base import rounding, trees
from adajax._base.trees import PyTree
from adajax.problems.oracle import Oracle


class Pair(NamedTuple):
    x: PyTree
    y: PyTree
    distance: jax.Array  # ‖Δx‖
    change: jax.Array  # ‖ΔF‖
    alignment: jax.Array  # ⟨ΔF, Δx⟩
    noise: jax.Array  # the rounding of ΔF
    above_tangent: jax.Array  # f(y) − f(x) − ⟨F(x), y − x⟩, and for a game its convex-concave form
    below_chord: jax.Array  # (f(x) + f(y))/2 − f((x + y)/2)
    value_noise: jax.Array


def evaluate_pair(oracle: Oracle, x: PyTree, y: PyTree) -> Pair:
    (fx, gx), (fy, gy) = oracle.evaluate(x), oracle.evaluate(y)
    move, change = optax.tree.sub(y, x), optax.tree.sub(gy, gx)
    relative_noise, distance = 2 * rounding.OF_A_FUNCTION * trees.epsilon(x), trees.norm(move)
    size = trees.norm(x) + trees.norm(y)
    # Rounding a point moves F by up to the Lipschitz constant times as much.
    terms = trees.norm(gx) + trees.norm(gy) + size * trees.divide(trees.norm(change), distance)
    middle = trees.lerp(x, y, 0.5)
    if oracle.is_game:
        # With x = (u, v) and y = (u′, v′), compare f(u′, v) with f(u, v′).
        sign = -1 if oracle.first_player_maximizes else 1
        fy, fx = (sign * oracle.value(point) for point in ((y[0], x[1]), (x[0], y[1])))
    if oracle.players is not None and oracle.players.losses_of_replies is not None:
        fx, fy = (oracle.players.losses_of_replies(x, replies, oracle.data).sum() for replies in (x, y))
    fx, fy = (trees.scalar(0 if value is None else value, x) for value in (fx, fy))
    chord = (fx + fy) / 2 - oracle.value(middle) if oracle.is_minimization else 0 * fx
    value_noise = relative_noise * (jnp.abs(fx) + jnp.abs(fy) + terms * size)
    tangent = fy - fx - trees.vdot(gx, move)
    return Pair(
        x,
        y,
        distance,
        trees.norm(change),
        trees.vdot(change, move),
        relative_noise * terms,
        tangent,
        chord,
        value_noise,
    )


def violations(oracle: Oracle, p: Pair, jump: jax.Array, beta: Any, mu: Any) -> dict[tuple[str, str], Any]:
    """For each assumption and inequality, by how much each pair fails it. The most basic come first."""
    is_min, has_value = oracle.is_minimization, oracle.has_values
    convex = "convex" if is_min else "convex-concave"
    rise = "f(y) − f(x)" if is_min else "f(y₁, x₂) − f(x₁, y₂)"
    square, change = p.distance**2, jnp.maximum(p.change - p.noise, 0)
    alignment, tangent = p.alignment + p.noise * p.distance, p.above_tangent + p.value_noise
    found = {
        ("finite", "|F| < inf"): jnp.where(jnp.isfinite(p.change + p.above_tangent), 0, jnp.inf),
        ("monotone", "⟨F(y) − F(x), y − x⟩ ≥ 0"): -alignment,
    }
    if has_value:
        found[convex, f"{rise} ≥ ⟨F(x), y − x⟩"] = -tangent
    if oracle.has_players_losses:
        inequality = "Σ lossᵢ(x with yᵢ for xᵢ) − Σ lossᵢ(x) ≥ ⟨F(x), y − x⟩"
        found["convex in each player's own variables", inequality] = -tangent
    if is_min:
        found[convex, "f((x + y)/2) ≤ (f(x) + f(y))/2"] = -p.below_chord - p.value_noise
    found["smooth", "F(y) → F(x) as y → x"] = jnp.where(jump > 200, change, 0)
    if mu is not None:
        strongly = f"{mu:g}-strongly monotone"
        found[strongly, "⟨ΔF, Δx⟩ ≥ μ‖Δx‖²"] = mu * square - alignment
        if has_value:
            found[strongly, f"{rise} ≥ ⟨F(x), Δx⟩ + μ‖Δx‖²/2"] = mu * square / 2 - tangent
        if is_min:
            found[strongly, "f((x + y)/2) ≤ (f(x) + f(y))/2 − μ‖Δx‖²/8"] = (
                mu * square / 8 - p.below_chord - p.value_noise
            )
    if beta is not None:
        smooth, least = f"{beta:g}-smooth", mu or 0.0
        found[smooth, "‖ΔF‖ ≤ β‖Δx‖"] = change - beta * p.distance
        if is_min:
            found[smooth, "f(y) ≤ f(x) + ⟨F(x), Δx⟩ + β‖Δx‖²/2"] = p.above_tangent - p.value_noise - beta * square / 2
        if is_min and oracle.geometry.is_everything:  # these two need the whole space
            found[f"{smooth} and convex", "f(y) ≥ f(x) + ⟨F(x), Δx⟩ + ‖ΔF‖²/(2β)"] = change**2 / (2 * beta) - tangent
            coercive = (least * beta * square + change**2) / (least + beta)
            found[f"{smooth} and convex", "(μ + β)⟨ΔF, Δx⟩ ≥ μβ‖Δx‖² + ‖ΔF‖²"] = coercive - alignment
    return found
