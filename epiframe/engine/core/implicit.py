"""Steps that solve equations. They are taken one run at a time, outside the stepper's lanes."""

from epiframe.engine.core.overdraw import prevent_overdraw
from epiframe.engine.core.patankar import take_patankar_step
from epiframe.engine.core.step_lengths import choose_reach
from epiframe.engine.core.stiff import take_stiff_step
from epiframe.engine.core.theta import take_theta_step
from epiframe.engine.records import Family, PieceIs, Run, Status, Stepper, Stepping


def is_implicit(run: Run) -> bool:
    """Tell whether the run's next step is one of these."""
    return run.method.stepping != Stepping.EXPLICIT or run.course.is_stiff


def take_implicit_step(run: Run, stepper: Stepper) -> None:
    """Propose the run's next piece, or arrange for a shorter one."""
    if not stepper.has_equations:
        run.status = Status.NEEDS_EQUATIONS
        return
    context, piece = stepper.equations[0].context, run.piece
    context.slots, context.callback = run.context.slots, run.context.callback
    choose_reach(run)
    piece.is_still, piece.bend_count = False, 0
    run.budget -= stepper.equations[0].work
    if run.method.family == Family.ADAPTIVE:
        is_good = take_stiff_step(run, stepper)
    elif run.method.stepping == Stepping.PATANKAR:
        take_patankar_step(run, stepper)
        is_good = run.status == Status.RUNNING and prevent_overdraw(run, stepper, 0)
    else:
        is_good = take_theta_step(run, stepper) and prevent_overdraw(run, stepper, 0)
    if is_good:
        piece.phase = PieceIs.PROPOSED
