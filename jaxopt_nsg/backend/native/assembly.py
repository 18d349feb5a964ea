"""The text of a module, in which only the regions that have proved hot are to be optimised.

A cold region counts what it costs: it adds that to its own word after `%fuel`, and takes it from the word at
`%fuel`. A cold loop stops the function once that is negative. Inside hot code, a cold region becomes a
function of its own, which the optimiser skips.
"""

import re
from collections import Counter
from collections.abc import Collection

from jaxopt_nsg.backend.native.ir import Code, Region

SHARED = "ptr noalias %work, ptr noalias %fuel, ptr noalias %constants, ptr %host"
"""The parameters of every function."""
SHORT = 40
"""In lines. A shorter branch is neither counted nor set apart."""
NAME = re.compile(r"%v\d+")
FOOTER = """
declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)
!0 = distinct !{!0, !1}
!1 = !{!"llvm.loop.unroll.disable"}
"""


def assemble(code: Code, parameters: str, hot: Collection[Region]) -> str:
    """It defines `@solve`, which takes `SHARED` and then `parameters`."""
    places = {region: place for place, region in enumerate(code.regions, 1)}
    apart: dict[Region, str] = {}

    def text_of(region: Region, is_hot: bool) -> str:
        lines = [f"{region.entry}:"]
        if region.is_loop:
            lines.append(f"br label %{region.head}\n{region.head}:")
        if not is_hot and (region.is_loop or region.size >= SHORT):
            lines.append(_counting(region, places[region]))
        for line in region.lines:
            if isinstance(line, str):
                lines.append(line)
            elif is_hot and line not in hot and line.size >= SHORT:
                apart[line] = text_of(line, False)
                lines.append(f"<{line.entry}>")
            else:
                lines.append(text_of(line, is_hot))
        lines.append(f"br label %{region.head if region.is_loop else region.exit}")
        return "\n".join(lines)

    body, functions, slots = text_of(code.root, code.root in hot), [], dict(code.slots)
    names = {region: dict.fromkeys(NAME.findall(text)) for region, text in apart.items()}
    users = Counter(
        name for used in (*names.values(), set(NAME.findall(body)) if apart else ()) for name in used
    )
    calls = {}
    for region, text in apart.items():
        defined = set(re.findall(r"^(%v\d+) =", text, re.MULTILINE))
        own = {name: slots.pop(name) for name in names[region] if name in slots and users[name] == 1}
        given = [name for name in names[region] if name not in defined and name not in own]
        signature = ", ".join([SHARED, *(f"{code.types[name]} {name}" for name in given)])
        functions.append(_function(f"@{region.entry}({signature}) noinline optnone", region, own, text))
        calls[region.entry] = _call(code, region, given)
    body = re.sub(r"<(b\d+)>", lambda match: calls[match[1]], body) if apart else body
    # Passing a slot itself would keep it out of the registers everywhere.
    copies = {f"{name}.copy": size for name, size in slots.items() if apart}
    solve = _function(f"@solve({SHARED}, {parameters}) noinline", code.root, slots | copies, body)
    return "\n".join([*code.globals.values(), *functions, solve, FOOTER])


def _counting(region: Region, place: int) -> str:
    at = f"%{region.entry}"
    lines = f"""{at}.place = getelementptr i64, ptr %fuel, i64 {place}
{at}.spent = load i64, ptr {at}.place
{at}.more = add i64 {at}.spent, {region.cost}
store i64 {at}.more, ptr {at}.place
{at}.fuel = load i64, ptr %fuel
{at}.left = sub i64 {at}.fuel, {region.cost}
store i64 {at}.left, ptr %fuel"""
    if not region.is_loop:
        return lines
    return f"""{lines}
{at}.ends = icmp slt i64 {at}.left, 0
br i1 {at}.ends, label %stop, label {at}.on
{region.entry}.on:"""


def _function(signature: str, region: Region, slots: dict[str, int], body: str) -> str:
    stack = "\n".join(f"{name} = alloca [{size} x i8], align 8" for name, size in slots.items())
    ends = f"{region.exit}:\nret i1 false\nstop:\nret i1 true"
    return (
        f"define internal i1 {signature} nounwind {{\n{stack}\nbr label %{region.entry}\n{body}\n{ends}\n}}"
    )


def _call(code: Code, region: Region, given: list[str]) -> str:
    copy = "call void @llvm.memcpy.p0.p0.i64(ptr {}, ptr {}, i64 {}, i1 false)".format
    slots = [(name, f"{name}.copy", code.slots[name]) for name in given if name in code.slots]
    arguments = [f"{code.types[name]} {name}" + ".copy" * (name in code.slots) for name in given]
    return "\n".join(
        [
            f"{region.entry}:",
            *(copy(other, name, size) for name, other, size in slots),
            f"%{region.entry}.stops = call i1 @{region.entry}({', '.join([SHARED, *arguments])})",
            *(copy(name, other, size) for name, other, size in slots),
            f"br i1 %{region.entry}.stops, label %stop, label %{region.exit}",
        ]
    )
