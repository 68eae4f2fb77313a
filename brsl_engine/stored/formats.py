"""The engine's stored formats, and the migrations between their versions."""

from brsl_engine.stored.container import Format

LEARNER = Format("learner")
MODEL = Format("model")
