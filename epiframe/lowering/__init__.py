"""Lowering: from named parts to the graphs, records and routines that the engine runs."""
