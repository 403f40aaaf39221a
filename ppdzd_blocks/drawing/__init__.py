"""Block diagrams as pictures, as DOT or Mermaid text, and as a table."""

from ppdzd_blocks.drawing.output import export as export
