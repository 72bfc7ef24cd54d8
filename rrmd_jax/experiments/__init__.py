"""Result folders, tables and figures. This is the only code that plots."""
