"""The clean recordings of a BIDS dataset, as a derivative dataset."""
