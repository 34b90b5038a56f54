"""The five papers' tables and figures, rebuilt from sweeps.

A paper is a module with a `CITATION`, and `EXHIBITS`: by title, a function from a `Lab` to an
`Exhibit`.
"""

from memtorch_eqprop.papers import bennett2017, deng2015, zoppo2020, zoppo2022, zoppo2024

PAPERS = {
    paper.__name__.rpartition(".")[2]: paper
    for paper in (zoppo2020, zoppo2024, zoppo2022, deng2015, bennett2017)
}
