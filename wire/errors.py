"""The error that ends a connection of any kind."""


class ProtocolError(ValueError):
    """The other end sent something that is not valid."""
