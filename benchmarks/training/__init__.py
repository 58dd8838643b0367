"""What makes the weights of `auto`. See docs/auto.md."""
