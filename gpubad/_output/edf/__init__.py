"""EDF and BDF, which differ in the width of a sample. Both are written record by record."""
