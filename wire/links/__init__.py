"""The links between daemons: their messages and framing."""
