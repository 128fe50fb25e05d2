"""The markers in the names of boolean subsets."""

import re

_ABOVE = re.compile(r"(CD[348][+-]\s*)+|.*[^+-]")  # a lineage, or a gate such as "Live"


def _signed(name: str) -> dict[str, bool] | None:
    """Read ``IFNg+IL2-TNFa+``, ``IFNg&!IL2&TNFa`` or ``Gpos2negTpos``."""
    if not set(name) & set("+-&") and name.lower().endswith(("pos", "neg")):
        name = re.sub(r"(?i)(pos|neg)[ _.]?", lambda x: "+" if x[1].lower() == "pos" else "-", name)
    if "&" in name:
        parts = [part.strip() for part in name.split("&")]
        return {part.removeprefix("!").strip(): not part.startswith("!") for part in parts}
    pairs = re.findall(r"([^+-]+)([+-])", name)
    if not pairs or "".join(marker + sign for marker, sign in pairs) != name:
        return None
    return {marker.strip(" /,_."): sign == "+" for marker, sign in pairs}


def _signed_with_hyphens(names: list[str]) -> list[dict[str, bool]] | None:
    """Read names such as ``IFN-g+IL-2-``, where a hyphen that never varies is part of a marker."""
    pieces = [re.findall(r"([^+-]+)([+-])", name) for name in names]
    if not pieces[0] or len({tuple(text for text, _ in each) for each in pieces}) > 1:
        return None
    texts = [text.strip(" /,_") for text, _ in pieces[0]]
    hyphens = {
        k
        for k, text in enumerate(texts[:-1])
        if all(each[k][1] == "-" for each in pieces)
        and re.fullmatch(r"\d+[a-zA-Z]?|[^\W\d]|alpha|beta|gamma|CSF", pieces[0][k + 1][0])
        and len(text) > 1
        and not text.isdigit()
    }
    for k in sorted(hyphens):
        texts[k + 1] = f"{texts[k]}-{texts[k + 1]}"
    return [
        {texts[k]: sign == "+" for k, (_, sign) in enumerate(each) if k not in hyphens}
        for each in pieces
    ]


def _own_steps(names: list[str]) -> list[str]:
    """Take off the gates above the subsets, as in ``CD4+/G+T-2+17-`` or ``CD4+G+T-``."""
    while all("/" in name for name in names):
        heads, rests = zip(*(name.split("/", 1) for name in names), strict=True)
        # A slash may also stand between the markers, as in IFNg+/IL2-.
        combined = (
            len(re.findall("[+&-]", rests[0].rpartition("/")[2])) > 1 and len(set(heads)) == 1
        )
        if not combined and not all(_ABOVE.fullmatch(head.strip()) for head in heads):
            break
        names = list(rests)
    parent = re.match(r"(CD[348][+-]\s*)+(?=.)", names[0])
    shared = parent[0] if parent and all(x.startswith(parent[0]) for x in names) else ""
    return [name.removeprefix(shared).strip() for name in names]


def markers(subsets: list[object]) -> list[dict[str, bool]] | None:
    """Return each subset's markers, and whether it is positive for each.

    None unless the subsets are different boolean combinations of the same markers.
    """
    names = _own_steps([str(name).strip() for name in subsets])
    read = [signs for name in names if (signs := _signed(name))]
    if len(read) < len(names) or len(set(names)) < len(names):
        return None
    if not any("&" in name for name in names):
        read = _signed_with_hyphens(names) or read
    return None if any(signs.keys() != read[0].keys() for signs in read) else read


def are_all_combinations(subsets: list[object]) -> bool:
    """Tell whether these are all the boolean subsets of some markers, and so their parent."""
    read = markers(subsets)
    return read is not None and len(read) == 2 ** len(read[0])
