"""`detect` and its relatives, the `Result`, and writing a result back."""
