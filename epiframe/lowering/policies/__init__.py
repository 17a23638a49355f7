"""Interventions, their actions, and outcomes, as the engine's records."""
