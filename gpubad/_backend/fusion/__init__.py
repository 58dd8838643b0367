"""Turns a function that is written against the Array API into one kernel.

formula    the decorator, and what it remembers
arrays     stand-ins for arrays, on which the function runs once; `namespace` is their `xp`
terms      the scalar expressions that those give for each element
program    the terms, sorted into loops; each kind of device has a kernel that spells them
"""
