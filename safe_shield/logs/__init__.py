"""From a log as it was saved to the steps that the twin learns from, or to the cause of its refusal."""
