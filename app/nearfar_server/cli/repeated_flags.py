"""Refusing a flag that is given twice. Otherwise the later one would silently win."""

from collections import Counter
from typing import Any

from typer.core import TyperCommand


class StrictCommand(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _, _, given = self.make_parser(ctx).parse_args(list(args))
        for flag, count in Counter(given).items():
            if count > 1 and not flag.multiple:
                advice = "; separate its values by commas" * str(flag.name).endswith("_columns")
                ctx.fail(f"{flag.opts[-1]} is given more than once{advice}")
        return super().parse_args(ctx, args)
