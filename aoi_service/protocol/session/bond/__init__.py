"""Several links over one set of streams. docs/several-links.md describes them."""
