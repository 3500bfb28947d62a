"""python -m benchmarks.performance [STAGE ...]: make the runs of docs/performance.md, then the page."""

import logging

from benchmarks.performance import page, stages
from benchmarks.staging import run_stages

if __name__ == "__main__":
    logging.getLogger("cosmobambi").setLevel(logging.ERROR)
    names = ("analyses", "timing", "stand_in", "suite", "needles", "growth", "peers")
    chosen = {name.replace("_", "-"): getattr(stages, name) for name in names}
    run_stages("benchmarks.performance", __doc__, chosen | {"page": page.write})
