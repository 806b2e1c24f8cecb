"""Files and frames become a checked `Panel`. A row passes through the modules in this order.

1. Files. `files` finds them, `formats` reads each (with `delimited`, `workbook` and `calendars`),
   and `stacking` joins them. A `source`, which may also be a frame, then gives any column by name.
2. Cells. `missing`, `identifiers`, `numbers` and `dates` say what a cell means, with the help of
   `columns`, `text` and `coding`.
3. Rows. `roles` is what the user asked for, and `admission` finds the `rows` that can be used. They
   are `stored` once, and met in `blocks`. `check_ids` and `check_pay` refuse any that mislead.
4. Formulas. `formula` and `expressions` read one, and `evaluation` works it out on its `variables`,
   with `operations` and `functions`. `design` makes its columns.
5. The `panel`, net of its `periods` and `controls`, whose trends `careers` judges. `covariates` and
   `prediction` read further columns and new rows by the same rules.
6. Top-coded pay. `ceilings` finds the `capped` rows, and `imputation` draws their pay in `sweeps`.
7. `out_of_core` takes the same steps on Dask.
"""

from akmlib.data.panel import Panel
from akmlib.data.reading import read_panel

__all__ = ["Panel", "read_panel"]
