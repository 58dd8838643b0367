from gpubad import criteria
from gpubad._front.detect import detect, detect_batch
from gpubad._front.simulate import simulate
