"""Curves as breakpoints, in the forms that field inverters and other tools take."""
