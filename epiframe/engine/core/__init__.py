"""The rules of a run, as plain Python that numba compiles.

Every function in this package is compiled, so each may use only numbers, the records of
`engine.records`, `engine.primitives` and `math`. The same code runs uncompiled, and gives the same
bits, so it must also stay clear of what only Python raises for, such as a division by zero.
"""

# Small and hot: a call would cost more than their work, and would pass packs through memory.
ALWAYS_INLINED = frozenset(
    {
        "movement",
        "movements",
        "level",
        "fraction_at",
        "extent",
        "transform",
        "first_time",
        "_combine",
        "_take_stages",
        "_put",
    }
    | {"_next_bits", "uniform", "exponential", "_jump", "_total_rate", "transfer"}
    | {"leavers", "quantile", "candidate", "is_accepted", "_copy"}
    | {"judge", "quantiles", "_deviance", "_below_exp", "_rows"}
    | {"_times", "_less", "choose_reach", "is_implicit"}
)
# Hot loops that want the registers to themselves, and rare paths that would crowd those loops.
NEVER_INLINED = frozenset(
    {"_jump_quietly", "draw_step", "_past_the_edge", "_draw_target", "withdraw"}
    | {"record_piece", "open_instant", "close_instant", "play", "begin_lags", "_write_delays"}
    | {"advance", "add_to_counters", "_add_noise", "step_together", "draw_binomials"}
    | {"_is_under_binomial", "_is_under_poisson"}  # or their logarithms are taken for every draw
    | {"take_implicit_step", "factorise", "solve", "linearise", "find_correction", "read_rt"}
)
