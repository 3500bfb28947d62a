"""The runs behind docs/paper.md, and the page itself."""
