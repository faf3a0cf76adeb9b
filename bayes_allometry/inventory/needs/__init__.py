"""Every column is accounted for: it is used, or harmless, or raised with the option that settles it.

Each examiner looks at one unused column for one meaning that could change a total. Where the name and the values make
that meaning plain it gives a `Use`, and where they only allow it, a warning. Examiners decide, and change no table.
"""
