"""What a report needs of the summary table, in memory that does not grow with it."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gnn_lse.studies.jobs import TableRows

_MOST_POINTS = 1000
_MOST_ROWS = 50
_WORST_FIRST = ("unserved_mw", "severity", "buses_cut_off", "violations", "loading_max_percent")


class SummaryDigest:
    """The worst rows of the summary table, and its course over all rows at a coarser step."""

    def __init__(self) -> None:
        self.worst: pa.Table | None = None
        self.count = 0
        self.stride = 1
        self.dates: list[
            Sequence[str]
        ] = []  # for each `stride` rows, the first one's alone, if they have any
        # For each `stride` rows: minus the lowest voltage, the highest, and the highest loading.
        self._series = np.full((_MOST_POINTS, 3), np.nan)

    @property
    def series(self) -> np.ndarray:
        """(3, points): the lowest voltage, the highest, and the highest loading."""
        return (self._series[: -(-self.count // self.stride)] * [-1, 1, 1]).T

    def add(self, rows: TableRows) -> None:
        table = rows.labelled()
        while self.count + len(table) > self.stride * _MOST_POINTS:
            merged = np.fmax(self._series[::2], self._series[1::2])
            self._series, self.stride = np.vstack([merged, np.full_like(merged, np.nan)]), 2 * self.stride
            self.dates = self.dates[::2]
        values = np.column_stack([table[key] for key in ("vm_min_pu", "vm_max_pu", "loading_max_percent")])
        np.fmax.at(self._series, (self.count + np.arange(len(table))) // self.stride, values * [-1, 1, 1])
        if rows.dates:
            firsts = rows.which[-self.count % self.stride :: self.stride].tolist()
            self.dates += [rows.dates[row : row + 1] for row in firsts]
        self.count += len(table)

        counts = (table[key].fill_null(0).to_numpy() for key in ("voltage_violations", "overloads"))
        table = table.append_column("violations", pa.array(sum(counts)))
        both = table if self.worst is None else pa.concat_tables([self.worst, table])
        keys = [(key, "descending") for key in _WORST_FIRST if key in both.column_names]
        order = pc.sort_indices(both, [("converged", "ascending"), *keys]).to_numpy()
        if names := [both[key] for key in ("outages", "gen_outages", "name") if key in both.column_names]:
            # An outage appears once, in its worst scenario.
            outage = pc.binary_join_element_wise(*names, "|").combine_chunks().dictionary_encode().indices
            order = order[np.sort(np.unique(outage.to_numpy()[order], return_index=True)[1])]
        order = order[:_MOST_ROWS]
        self.worst = both.take(order)
        if rows.dates:
            labels = self.worst["scenario"].to_pylist()
            for rank, row in enumerate((order.astype(int) - (len(both) - len(table))).tolist()):
                if row >= 0:  # the others have their dates from an earlier call
                    labels[rank] = rows.dates[rows.which[row]]
            self.worst = self.worst.set_column(0, "scenario", pa.array(labels, pa.string()))
