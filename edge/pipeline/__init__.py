"""The bridge's tables: their declaration, the rules that every edge has, and the reconciler."""
