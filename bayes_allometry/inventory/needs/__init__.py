"""The search from the need: for each thing that a run lacks, which of the unused columns could supply it?

A `Need` says when it is lacking, what values such a column has, and what to do with a candidate. The search ranks the
columns by their values and by a loose match of their headers. Where both make the meaning plain the column is used, and
where they only allow it the run asks. Needs decide, and change no table.
"""
