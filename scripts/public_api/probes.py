"""Writes Rust that uses a released item in each way that an outside program could."""

from collections.abc import Iterator
from dataclasses import replace

from .rustdoc import Json, kind_of
from .syntax import Syntax, UnnameableError, angled, explicit

# Of the traits that the compiler implements by itself, those that programs rely on.
AUTO_TRAITS = ("Send", "Sync")
# The compiler's own business: no program on stable Rust can name it.
UNSTABLE_TRAITS = ("StructuralPartialEq", "TrivialClone")


def probes(syntax: Syntax, path: str, item: Json) -> Iterator[str]:
    """Items that compile only if `path` still offers what it did."""
    yield f"use {path};"
    if item is None:
        return
    kind, inner = kind_of(item["inner"])
    match kind:
        case "function":
            yield _call(syntax, path, inner, [])
        case "constant":
            yield f"const PROBE: {syntax.type(inner['type'])} = {path};"
        case "static":
            yield f"fn probe() -> &'static {syntax.type(inner['type'])} {{ &{path} }}"
        case "type_alias":
            # A generic alias states no bounds, so only the fields that use it can probe it.
            if not inner["generics"]["params"]:
                yield f"fn probe(value: {path}) -> {syntax.type(inner['type'])} {{ value }}"
        case "struct" | "enum":
            yield from _data(syntax, path, item)
            for impl in _impls(syntax, inner["impls"]):
                if impl["is_synthetic"]:
                    # Rustdoc leaves the type's own bounds out of an auto trait's implementation.
                    bounds = {"params": inner["generics"]["params"]}
                    impl = impl | {"generics": impl["generics"] | bounds}
                yield from _impl(syntax, impl)
        case "trait":
            yield from _trait(syntax, path, inner)
            for impl in _impls(syntax, inner["implementations"]):
                yield from _impl(syntax, impl)
        case "module" | "macro":
            pass
        case _:
            raise NotImplementedError(f"{path} is of kind {kind}")


def _impls(syntax: Syntax, ids: list[int]) -> list[Json]:
    return [syntax.crate.item(impl)["inner"]["impl"] for impl in ids]


def _applied(path: str, inner: Json) -> str:
    return path + angled(parameter["name"] for parameter in inner["generics"]["params"])


def _generics(syntax: Syntax, scopes: list[Json], extra: list[str]) -> tuple[str, str]:
    """The parameters and the `where` clause of several nested scopes together."""
    parameters = [it for scope in scopes for it in syntax.parameters(scope)] + extra
    parameters.sort(key=lambda parameter: not parameter.startswith("'"))
    predicates = [it for scope in scopes for it in syntax.predicates(scope)]
    return angled(parameters), "where " + ", ".join(predicates)


def _function(
    syntax: Syntax, scopes: list[Json], head: str, body: str, extra: list[str] | None = None
) -> str:
    parameters, clause = _generics(syntax, scopes, extra or [])
    return f"fn probe{parameters}{head} {clause} {{ {body} }}"


def _turbofish(generics: Json) -> list[str]:
    return [it["name"] for it in explicit(generics) if "lifetime" not in it["kind"]]


def _call(
    syntax: Syntax, callee: str, function: Json, scopes: list[Json], extra: list[str] | None = None
) -> str:
    """A function with the released signature, which forwards to today's."""
    extra = list(extra or [])
    inputs = function["sig"]["inputs"]
    types = [syntax.type(it) for _, it in inputs]
    returning = syntax
    if inputs and inputs[0][0] == "self" and types[0].startswith("&'_"):
        # The probe has no `self`, so the result's borrow of it is spelled out.
        types[0] = types[0].replace("'_", "'this", 1)
        extra.append("'this")
        returning = replace(syntax, elided="'this")
    output = function["sig"]["output"]
    head = "(" + ", ".join(f"a{index}: {it}" for index, it in enumerate(types)) + ")"
    if output:
        head += f" -> {returning.type(output)}"
    arguments = ", ".join(f"a{index}" for index in range(len(types)))
    body = f"{callee}::<{', '.join(_turbofish(function['generics']))}>({arguments})"
    qualifier = "const " if function["header"]["is_const"] else ""
    if function["header"]["is_async"]:
        qualifier = "async "
        body += ".await"
    return qualifier + _function(syntax, [*scopes, function["generics"]], head, body, extra)


def _is_open(item: Json) -> bool:
    return "non_exhaustive" in item["attrs"]


def _fields(syntax: Syntax, shape: Json) -> tuple[dict[str, str], bool]:
    """The types of the public fields by name, and whether there are no others."""
    kind, inner = kind_of(shape)
    if inner is None:
        return {}, True
    ids = inner if kind == "tuple" else inner["fields"]
    items = [syntax.crate.item(it) for it in ids if it is not None]
    fields = {it["name"]: syntax.type(it["inner"]["struct_field"]) for it in items}
    return fields, None not in ids if kind == "tuple" else not inner["has_stripped_fields"]


def _data(syntax: Syntax, path: str, item: Json) -> Iterator[str]:
    """Reads each field, builds each struct or variant, and matches an enum exhaustively."""
    kind, inner = kind_of(item["inner"])
    applied = _applied(path, inner)
    syntax = replace(syntax, self_type=applied)
    scopes = [inner["generics"]]
    shapes = {path: item}
    if kind == "enum":
        variants = [syntax.crate.item(variant) for variant in inner["variants"]]
        shapes = {f"{path}::{variant['name']}": variant for variant in variants}
        if not _is_open(item):
            arms = "".join(f"{name} {{ .. }} => (), " for name in shapes)
            yield _function(syntax, scopes, f"(value: {applied})", f"match value {{ {arms} }}")
    for name, owner in shapes.items():
        shape = kind_of(owner["inner"])[1]["kind"]
        fields, is_whole = _fields(syntax, shape)
        for field, spelled in fields.items():
            body = f"if let {name} {{ {field}: it, .. }} = value {{ let _: &{spelled} = it; }}"
            yield _function(syntax, scopes, f"(value: &{applied})", body)
        if is_whole and not _is_open(owner):
            head = ", ".join(f"a_{field}: {spelled}" for field, spelled in fields.items())
            if kind_of(shape)[0] == "tuple":
                body = f"{name}({', '.join(f'a_{field}' for field in fields)})"
            else:
                body = f"{name} {{ {', '.join(f'{field}: a_{field}' for field in fields)} }}"
            yield _function(syntax, scopes, f"({head}) -> {applied}", body)


def _impl(syntax: Syntax, impl: Json) -> Iterator[str]:
    """Calls each inherent method, or demands that the trait is still implemented."""
    if impl["blanket_impl"] or impl["is_negative"]:
        return
    if impl["trait"]:
        name = impl["trait"]["path"].split("::")[-1]
        if name in UNSTABLE_TRAITS or (impl["is_synthetic"] and name not in AUTO_TRAITS):
            return
    scopes = [impl["generics"]]
    try:
        owner = syntax.type(impl["for"])
        syntax = replace(syntax, self_type=owner)
        if impl["trait"]:
            demanded = replace(syntax, elided="'any").path(impl["trait"])
            parameters, clause = _generics(syntax, scopes, ["'any", f"Probe: {demanded}"])
            arguments = ", ".join([*_turbofish(impl["generics"]), owner])
            body = f"fn demand{parameters}() {clause} {{}} demand::<{arguments}>()"
            yield _function(syntax, scopes, "()", body)
            return
    except UnnameableError:
        # No outside program can name this implementation either.
        return
    yield from _members(syntax, f"<{owner}>", impl["items"], scopes, [])


def _members(
    syntax: Syntax, owner: str, ids: list[int], scopes: list[Json], extra: list[str]
) -> Iterator[str]:
    for member in map(syntax.crate.item, ids):
        kind, inner = kind_of(member["inner"])
        path = f"{owner}::{member['name']}"
        if kind == "function":
            yield _call(syntax, path, inner, scopes, extra)
        elif kind == "assoc_const":
            returned = replace(syntax, elided="'static").type(inner["type"])
            yield _function(syntax, scopes, f"() -> {returned}", path, extra)
        else:
            head = f"(value: {path}) -> impl Sized + {syntax.bounds(inner['bounds'])}"
            yield _function(syntax, scopes, head, "value", extra)


def _trait(syntax: Syntax, path: str, trait: Json) -> Iterator[str]:
    """Uses each member, and implements the trait with only the members that it required."""
    applied = _applied(path, trait)
    scopes = [trait["generics"]]
    inside = f"<Inner as {applied}>"
    bound = [f"Inner: {applied}"]
    yield from _members(replace(syntax, self_type="Inner"), inside, trait["items"], scopes, bound)
    if any("generic" in impl["for"] for impl in _impls(syntax, trait["implementations"])):
        # A blanket implementation leaves no room for another.
        return

    required = []
    for member in map(syntax.crate.item, trait["items"]):
        kind, inner = kind_of(member["inner"])
        name = member["name"]
        if kind == "assoc_type":
            required.append(f"type {name} = {inside}::{name};")
        elif kind == "assoc_const" and inner["value"] is None:
            required.append(f"const {name}: {syntax.type(inner['type'])} = {inside}::{name};")
        elif kind == "function" and not inner["has_body"]:
            required.append(_empty_method(syntax, name, inner))
    parameters, _ = _generics(syntax, scopes, bound)
    yield (
        f"struct Outer<Inner>(Inner); impl{parameters} {applied} for Outer<Inner> "
        f"where Self: {syntax.bounds(trait['bounds'])} {{ {' '.join(required)} }}"
    )


def _empty_method(syntax: Syntax, name: str, function: Json) -> str:
    inputs = ", ".join(f"{it[0]}: {syntax.type(it[1])}" for it in function["sig"]["inputs"])
    output = function["sig"]["output"]
    returned = syntax.type(output) if output else "()"
    parameters, clause = _generics(syntax, [function["generics"]], [])
    return f"fn {name}{parameters}({inputs}) -> {returned} {clause} {{ loop {{}} }}"
