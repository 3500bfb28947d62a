"""`method = multinest`: every call is a true call."""

from cosmobambi.engine.evaluator import Evaluator
from cosmobambi.engine.nested.conclusion import conclude
from cosmobambi.engine.nested.segments import Segments
from cosmobambi.engine.nested.trail import scratch_folder
from cosmobambi.engine.options import Options
from cosmobambi.engine.result import Result

_LEAST_SEGMENT = 100


def run(evaluator: Evaluator, options: Options) -> Result:
    with scratch_folder() as folder:
        segments = Segments(evaluator, options, folder, max(options.nlive // 2, _LEAST_SEGMENT))
        segments.restore()
        while not segments.is_over:
            segments.advance()
            segments.save({})
            evaluator.report("MultiNest", segments.count)
        conclusion = conclude(evaluator.problem, evaluator.allowed, segments.job, segments.trail)
    return conclusion.with_modes(conclusion.result)
