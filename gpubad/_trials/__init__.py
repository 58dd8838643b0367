"""FieldTrip's per-trial metrics."""
