"""Writes rustdoc's types, bounds and generics as Rust source."""

from collections.abc import Iterable
from dataclasses import dataclass

from .rustdoc import Crate, Json, kind_of

# Public paths of foreign items, where `public_path` would guess wrong.
FOREIGN = {
    "axum_core::IntoResponse": "axum::response::IntoResponse",
    "blst::PublicKey": "blst::min_pk::PublicKey",
    "http::StatusCode": "axum::http::StatusCode",
    "libp2p_gossipsub::MessageAcceptance": "libp2p::gossipsub::MessageAcceptance",
    "libp2p_identity::PeerId": "libp2p::PeerId",
    "multiaddr::Multiaddr": "libp2p::Multiaddr",
    "prometheus_client::Registry": "prometheus_client::registry::Registry",
    "serde_core::Deserialize": "serde::Deserialize",
    "serde_core::DeserializeOwned": "serde::de::DeserializeOwned",
    "serde_core::Serialize": "serde::Serialize",
    "tokio::Receiver": "tokio::sync::mpsc::Receiver",
    "tokio::Semaphore": "tokio::sync::Semaphore",
    "tokio::TcpListener": "tokio::net::TcpListener",
    "url::Url": "reqwest::Url",
}
STANDARD = ("alloc", "core", "std")


class UnnameableError(Exception):
    """The type is ours but is not exported, so no outside program can spell it."""


def public_path(definition: str) -> str:
    """Another project's item is taken to be exported at its crate's root, or std's module."""
    parts = definition.split("::")
    if parts[0].startswith("wonderboom"):
        raise UnnameableError(definition)
    if parts[0] in STANDARD:
        return f"std::{parts[1]}::{parts[-1]}"
    guess = f"{parts[0]}::{parts[-1]}"
    return FOREIGN.get(guess, guess)


def angled(parts: Iterable[str]) -> str:
    """`<a, b>`, or nothing if there are no parts."""
    text = ", ".join(parts)
    return f"<{text}>" if text else ""


@dataclass(frozen=True)
class Syntax:
    """The context in which one item's types are written."""

    crate: Crate
    # Our items' exported paths, by where they are defined.
    exported: dict[str, str]
    self_type: str = "Self"
    # The lifetime that an elided one stands for, if it must be spelled out.
    elided: str = "'_"

    def type(self, node: Json) -> str:
        """A type."""
        kind, inner = kind_of(node)
        match kind:
            case "resolved_path":
                return self.path(inner)
            case "generic" | "primitive":
                return str({"Self": self.self_type, "never": "!"}.get(inner, inner))
            case "tuple":
                return "(" + "".join(f"{self.type(part)}, " for part in inner) + ")"
            case "slice":
                return f"[{self.type(inner)}]"
            case "array":
                return f"[{self.type(inner['type'])}; {inner['len']}]"
            case "borrowed_ref":
                mutable = "mut " if inner["is_mutable"] else ""
                lifetime = self.lifetime(inner["lifetime"])
                return f"&{lifetime} {mutable}({self.type(inner['type'])})"
            case "impl_trait":
                return f"impl {self.bounds(inner)}"
            case "dyn_trait":
                bounds = [self.path(bound["trait"]) for bound in inner["traits"]]
                if inner["lifetime"]:
                    bounds.append(self.lifetime(inner["lifetime"]))
                return "dyn " + " + ".join(bounds)
            case "qualified_path":
                owner = self.type(inner["self_type"])
                return f"<{owner} as {self.path(inner['trait'])}>::{inner['name']}"
            case "function_pointer":
                signature = inner["sig"]
                inputs = [it for _, it in signature["inputs"]]
                return "fn" + self._call(inputs, signature["output"])
        raise NotImplementedError(f"a type of kind {kind}")

    def lifetime(self, name: str | None) -> str:
        """A lifetime, which may have been elided."""
        return self.elided if name in (None, "'_") else str(name)

    def path(self, node: Json) -> str:
        """A type or trait, with its generic arguments."""
        definition = self.crate.definition(node["id"])
        path = self.exported.get(definition) or public_path(definition)
        if not node["args"]:
            return path
        kind, inner = kind_of(node["args"])
        if kind == "parenthesized":
            return path + self._call(inner["inputs"], inner["output"])
        arguments = [self._argument(argument) for argument in inner["args"]]
        return path + angled(arguments + [self._constraint(it) for it in inner["constraints"]])

    def bounds(self, nodes: list[Json]) -> str:
        """Bounds, joined by `+`."""
        return " + ".join(self._bound(node) for node in nodes)

    def parameters(self, generics: Json) -> list[str]:
        """The declarations of generic parameters, without those that `impl Trait` implies."""
        declarations = []
        for parameter in explicit(generics):
            name = parameter["name"]
            kind, inner = kind_of(parameter["kind"])
            if kind == "const":
                declarations.append(f"const {name}: {self.type(inner['type'])}")
            elif kind == "type":
                declarations.append(f"{name}: {self.bounds(inner['bounds'])}")
            else:
                declarations.append(f"{name}: {' + '.join(inner['outlives'])}")
        return declarations

    def predicates(self, generics: Json) -> list[str]:
        """The entries of a `where` clause."""
        nodes = [predicate["bound_predicate"] for predicate in generics["where_predicates"]]
        return [
            f"{self._binder(node)}{self.type(node['type'])}: {self.bounds(node['bounds'])}"
            for node in nodes
        ]

    def _bound(self, node: Json) -> str:
        kind, inner = kind_of(node)
        if kind == "outlives":
            return self.lifetime(inner)
        if kind == "use":
            return "use<" + ", ".join(self.lifetime(kind_of(it)[1]) for it in inner) + ">"
        maybe = "?" if inner["modifier"] == "maybe" else ""
        return self._binder(inner) + maybe + self.path(inner["trait"])

    def _binder(self, node: Json) -> str:
        lifetimes = angled(parameter["name"] for parameter in node["generic_params"])
        return f"for{lifetimes} " if lifetimes else ""

    def _call(self, inputs: list[Json], output: Json) -> str:
        # A function type has its own elided lifetimes.
        inner = Syntax(self.crate, self.exported, self.self_type)
        arguments = ", ".join(inner.type(it) for it in inputs)
        return f"({arguments})" + (f" -> {inner.type(output)}" if output else "")

    def _argument(self, node: Json) -> str:
        kind, inner = kind_of(node)
        if kind == "lifetime":
            return self.lifetime(inner)
        return self.type(inner) if kind == "type" else str(inner["expr"])

    def _constraint(self, node: Json) -> str:
        kind, inner = kind_of(node["binding"])
        if kind == "equality":
            return f"{node['name']} = {self.type(inner['type'])}"
        return f"{node['name']}: {self.bounds(inner)}"


def explicit(generics: Json) -> list[Json]:
    """The generic parameters that are written between angle brackets."""
    return [it for it in generics["params"] if not it["kind"].get("type", {}).get("is_synthetic")]
