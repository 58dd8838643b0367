"""EDF, BDF and GDF. MNE describes the channels; samples, pauses and annotations are read here."""
