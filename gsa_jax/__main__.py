"""`python -m gsa_jax` is the `gsa-jax` command."""

from gsa_jax._cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
