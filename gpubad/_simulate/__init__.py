"""`simulate`: realistic EEG, and the faults that are planted in it."""
