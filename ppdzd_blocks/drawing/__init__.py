"""Block diagrams as pictures, as DOT or Mermaid text, and as a table."""
