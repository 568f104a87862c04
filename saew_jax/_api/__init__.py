"""What `saew_jax` itself exports: arguments are checked here, then handed to the folders above."""
