"""Configs, result folders, tables and figures: what the `rrmd` command is made of."""
