import numpy as np
import pandas as pd
import pytest

from equivar import InputError


def values(profiles):
    """Each column's values, by name."""
    table = profiles.table[0 : len(profiles)]
    return {str(column): table[:, n].tolist() for n, column in enumerate(profiles.columns)}


def clock(profiles):
    return [str(time)[11:16] for time in profiles.times]


def said(profiles):
    return "\n".join(profiles.notes)


def counting(times, column="load:701:kw", first=0):
    """A file whose values count its rows."""
    return f"time,{column}\n" + "".join(f"{time},{n}\n" for n, time in enumerate(times, first))


def local_day(day, zone, minutes=15):
    start, end = (pd.Timestamp(np.datetime64(day) + n, tz=zone) for n in (0, 1))
    return pd.date_range(start, end, freq=f"{minutes}min", inclusive="left")


def problems(action, *arguments, **options):
    with pytest.raises(InputError) as caught:
        action(*arguments, **options)
    return str(caught.value)
