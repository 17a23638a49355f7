"""Who is infected, and what one more case does: for R0 and `rt`, outside a run and within one."""
