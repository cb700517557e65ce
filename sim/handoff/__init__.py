"""An exhaustive check of one bridge's handoff between controllers."""
