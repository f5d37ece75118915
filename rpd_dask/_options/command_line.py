"""Options as the words of a command."""

import shlex
from collections.abc import Mapping, Sequence

from .option import rows


def command_line(words: Sequence[str], table: type, options: Mapping[str, object]) -> str:
    line = ["rpd-dask", *words]
    for keyword, option in rows(table).items():
        value = options.get(keyword)
        if option.parse is bool:
            line += (
                [option.flag] if value else [option.off] if option.off and value is False else []
            )
        elif isinstance(value, list | tuple):
            texts = list(map(str, value))
            for text in texts if option.repeatable else [",".join(texts)]:
                line += [option.flag, text]
        elif value is not None:
            line += [option.flag, str(value)]
    return shlex.join(line)
