"""Train an Equinox network on its error count, a loss whose gradient is zero everywhere."""

import equinox as eqx
import jax
import jax.numpy as jnp

import gsa_jax as gsa


def ring(key: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    points = jax.random.uniform(key, (count, 2), minval=-1, maxval=1)
    return points, jnp.linalg.norm(points, axis=1) < 0.8


def error_rate(model: eqx.nn.MLP, points: jax.Array, labels: jax.Array) -> jax.Array:
    return jnp.mean((jax.vmap(model)(points) > 0) != labels)


def main() -> None:
    model_key, train_key, test_key = jax.random.split(jax.random.key(0), 3)
    model = eqx.nn.MLP(2, "scalar", width_size=5, depth=1, activation=jnp.tanh, key=model_key)
    train = ring(train_key, count=256)
    test = ring(test_key, count=2000)
    result = gsa.minimize(
        error_rate, gsa.Bounds(-3, 3), x0=model, args=train, n_steps=100, target=0.01, polish=False
    )
    print(f"before: {error_rate(model, *test):.0%} of test points wrong")
    print(f"after: {error_rate(result.x, *test):.0%} of test points wrong, {result.fun:.0%} in training")


if __name__ == "__main__":
    main()
