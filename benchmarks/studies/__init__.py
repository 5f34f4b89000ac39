"""The papers' simulation studies, rerun beside their printed figures."""
