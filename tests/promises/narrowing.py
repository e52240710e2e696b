"""What a program written against one surface would miss in another. Each function yields the faults in words."""

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
LOWER_BOUNDS = ("minimum", "exclusiveMinimum", "minLength", "minItems")
UPPER_BOUNDS = ("maximum", "exclusiveMaximum", "maxLength", "maxItems")


def in_signature(where, then, now):
    by_name = {each["name"]: each for each in now}
    for place, old in enumerate(then):
        new = by_name.get(old["name"])
        if new is None or (new["kind"] != old["kind"] and new["kind"] != "POSITIONAL_OR_KEYWORD"):
            yield f"{where}: {old['name']} is gone, or is passed another way"
        elif old["kind"] in POSITIONAL and now.index(new) != place:
            yield f"{where}: {old['name']} has moved"
        elif old["default"] not in (None, new["default"]):
            yield f"{where}: {old['name']} has another default"
    for name in by_name.keys() - {each["name"] for each in then}:
        if by_name[name]["default"] is None and not by_name[name]["kind"].startswith("VAR"):
            yield f"{where}: {name} is newly required"


def in_python(then, now):
    for name, old in then.items():
        if (new := now.get(name)) is None:
            yield f"{name} is gone"
            continue
        yield from in_signature(name, old["call"], new["call"])
        for part in ("bases", "attributes"):
            yield from (f"{name} has lost {each}" for each in set(old.get(part, ())) - set(new.get(part, ())))
        for method, signature in old.get("methods", {}).items():
            yield from in_signature(f"{name}.{method}", signature, new["methods"].get(method, []))


def in_commands(then, now):
    for command, old_flags in then.items():
        flags = now.get(command, {})
        for name, old in old_flags.items():
            where, new = f"sblmri {command} {name}", flags.get(name)
            if new is None:
                yield f"{where} is gone"
                continue
            takes_anything = old["takes"] != "bool" and new["takes"] == "str"
            if new["takes"] != old["takes"] and not takes_anything:
                yield f"{where} takes another kind of value"
            if (new["choices"] and not set(old["choices"]) <= set(new["choices"])) or old["repeats"] > new["repeats"]:
                yield f"{where} takes fewer values"
            if any(_tighter(a, b, sign) for a, b, sign in zip(old["range"], new["range"], (1, -1), strict=True)):
                yield f"{where} has a narrower range"
        for name, new in flags.items():
            if new["required"] and not old_flags.get(name, {}).get("required"):
                yield f"sblmri {command} {name} is newly required"


def in_openapi(then, now):
    schemas = Schemas(then["schemas"], now["schemas"])
    for path, operations in then["paths"].items():
        for method, old in operations.items():
            where, new = f"{method} {path}", now["paths"].get(path, {}).get(method)
            if new is None:
                yield f"{where} is gone"
                continue
            yield from schemas.compare(where, _parameters(old), _parameters(new), sent=True)
            yield from schemas.contents(where, old.get("requestBody", {}), new.get("requestBody", {}), sent=True)
            for status, reply in old["responses"].items():
                if status not in new["responses"]:
                    yield f"{where} no longer answers {status}"
                else:
                    yield from schemas.contents(f"{where} {status}", reply, new["responses"][status], sent=False)


class Schemas:
    """What could be `sent` must still be taken. What comes back must be what could come back, or more fields."""

    def __init__(self, then, now):
        self._then, self._now = then, now

    def contents(self, where, old, new, sent):
        for media, content in old.get("content", {}).items():
            if media not in new.get("content", {}):
                yield f"{where} has lost {media}"
            else:
                yield from self.compare(where, content.get("schema", {}), new["content"][media].get("schema", {}), sent)

    def compare(self, where, old, new, sent):
        olds, news = _alternatives(old, self._then), _alternatives(new, self._now)
        for each in olds if sent else news:
            pairs = [(each, other) for other in news] if sent else [(other, each) for other in olds]
            yield from min((list(self._compare_plain(where, *pair, sent)) for pair in pairs), key=len)

    def _compare_plain(self, where, old, new, sent):
        inner, outer = (old, new) if sent else (new, old)
        if outer.get("type") not in (None, inner.get("type")) and (inner.get("type"), outer["type"]) != (
            "integer",
            "number",
        ):
            yield f"{where} has another type"
        if "enum" in outer and not set(inner.get("enum", [None])) <= set(outer["enum"]):
            yield f"{where} has other choices"
        bounds = [(name, 1) for name in LOWER_BOUNDS] + [(name, -1) for name in UPPER_BOUNDS]
        yield from (
            f"{where} has another {name}" for name, sign in bounds if _tighter(inner.get(name), outer.get(name), sign)
        )
        if sent and (new.get("pattern") not in (None, old.get("pattern")) or old.get("default") != new.get("default")):
            yield f"{where} has another pattern or default"
        for name in set(outer.get("required", ())) - set(inner.get("required", ())):
            yield f"{where}.{name} is {'newly required' if sent else 'no longer sure to come'}"
        for name, field in old.get("properties", {}).items():
            if name not in new.get("properties", {}):
                yield f"{where}.{name} is gone"
            else:
                yield from self.compare(f"{where}.{name}", field, new["properties"][name], sent)
        for pair in zip(_items(old), _items(new), strict=False):
            yield from self.compare(f"{where}[]", *pair, sent)


def _alternatives(schema, known):
    if "$ref" in schema:
        return _alternatives(known[schema["$ref"].rpartition("/")[2]], known)
    return (
        [plain for each in schema["anyOf"] for plain in _alternatives(each, known)] if "anyOf" in schema else [schema]
    )


def _items(schema):
    return schema.get("prefixItems") or [schema["items"]] * ("items" in schema) if schema.get("type") == "array" else []


def _parameters(operation):
    listed = {f"{each['in']} {each['name']}": each for each in operation.get("parameters", ())}
    required = [name for name, each in listed.items() if each.get("required")]
    return {"properties": {name: each["schema"] for name, each in listed.items()}, "required": required}


def _tighter(old, new, sign):
    return new is not None and (old is None or sign * new > sign * old)
