"""Filling in what a declaration leaves open besides lam: rho, scales, and a loss's parameter."""

from mbs_model._types import Array
from mbs_model.assembly.design import Assembly, Design, Gathered
from mbs_model.data.rows import Source
from mbs_model.fitting import assemble
from mbs_model.inference.families import family_of
from mbs_model.tuning.autocorrelation import with_rho
from mbs_model.tuning.likelihood import Guesses, Likelihood


def assemble_completed(
    design: Design,
    rows: Source,
    given: Array,
    shrinks: bool = False,
    guesses: Guesses | None = None,
    gathered: Gathered = None,
) -> tuple[Assembly, Likelihood | None]:
    """The problem with all of those chosen by REML; and the last REML, if one was run."""
    rows, loss = with_rho(design, rows), family_of(design.loss).first_guess
    if estimates := loss != design.loss:
        design = design.declaring(loss=loss)
    gathered = design.gather(rows) if gathered is None else gathered
    assembly = assemble(design, rows, given, gathered)
    is_open = {at: basis for at, basis in assembly.design.smooths.items() if basis.is_open}
    if not (is_open or estimates):
        return assembly, None
    likelihood = Likelihood(assembly, shrinks, estimates)
    likelihood.maximise(given, guesses or {})
    scales = likelihood.scales()  # a lone open scale has no ratio to choose
    filled = {at: basis.with_scales(scales.get(at, [1.0])) for at, basis in is_open.items()}
    gathered = gathered if type(assembly.design) is type(design) else None
    design = assembly.design.with_bases(filled).declaring(loss=likelihood.problem.loss)
    completed = assemble(design, rows, given, gathered)
    completed.solvable.update(assembly.solvable)  # none of this changes what is free
    return completed, likelihood
