"""The five papers' tables and figures, rebuilt from sweeps.

A paper is a module with a `CITATION` and `EXHIBITS`. The latter maps the title of each table or
figure to a function that takes a `Lab` and returns an `Exhibit`.
"""

from memtorch_eqprop.papers import bennett2017, deng2015, zoppo2020, zoppo2022, zoppo2024

PAPERS = {
    paper.__name__.rpartition(".")[2]: paper
    for paper in (zoppo2020, zoppo2024, zoppo2022, deng2015, bennett2017)
}
