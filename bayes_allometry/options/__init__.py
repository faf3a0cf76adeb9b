"""The typed options of each command. Any layer may read them, and they import nothing slow.

An option is declared once, as a field. Its keyword in Python, its flag, its text in ``--help`` and in ``help()``, and
its place in run.json all follow from that field. After changing one, run scripts/build_api_reference.py.
"""
