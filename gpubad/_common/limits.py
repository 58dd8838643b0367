"""Sizes past which input is refused, before anything is allocated for it."""

#: The working memory of a repair, so that a file of any length can be cleaned on a laptop.
REPAIR_MEMORY = "1GB"

MAX_CHANNELS = 4096
MAX_SFREQ = 1e6
MAX_SUBSETS = 2000
MAX_HISTORY_WINDOWS = 100_000
MAX_SETTINGS_BYTES = 100_000
MAX_SIDECAR_BYTES = 10_000_000
MAX_TEXT_BYTES = 2_000_000_000
MAX_SIMULATED_SAMPLES = 2_000_000_000
