"""Cross-fitted regressions that give each parameter a location m(x) and a scale s(x)."""
