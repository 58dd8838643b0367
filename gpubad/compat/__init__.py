"""Drop-in replacements for the detectors of other packages."""
