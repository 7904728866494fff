"""XML, within a limit on nesting."""

import io
import re
from xml.etree.ElementTree import Element, ParseError

import defusedxml.ElementTree

from csmap_jax.errors import CsmapError
from csmap_jax.formats import limits
from csmap_jax.formats.parsing.text import PathLike, read_utf8


def xml_bytes(path: PathLike, encoding: str = "") -> bytes:
    """The file as UTF-8, without its declaration, which may name an encoding that it no longer has."""
    data = read_utf8(path, encoding)
    found = re.match(rb"\s*<\?xml\s[^>]*>", data)
    return b"\n" * found[0].count(b"\n") + data[found.end() :] if found else data


def read_xml(path: PathLike, encoding: str = "") -> Element:
    """The root element. Tags keep their namespace, as in ElementTree. Entity definitions are refused."""
    data, depth = xml_bytes(path, encoding), 0
    try:
        for event, element in defusedxml.ElementTree.iterparse(io.BytesIO(data), ("start", "end")):
            depth += 1 if event == "start" else -1
            if depth > limits.NESTING:
                raise CsmapError(f"{path}: nested deeper than the limit of {limits.NESTING} levels")
            root = element  # The root is the last to end.
    except defusedxml.DefusedXmlException as error:
        raise CsmapError(f"{path}: defines XML entities, which are not accepted") from error
    except (ParseError, ValueError, LookupError) as error:
        raise CsmapError(f"{path}: not valid XML: {error}") from error
    return root


def tag_name(element: Element) -> str:
    """In lower case, and without its namespace."""
    return element.tag.rpartition("}")[2].lower()


def children(parent: Element, name: str) -> list[Element]:
    return [child for child in parent if tag_name(child) == name]


def printable(text: str) -> str:
    """Without the characters that XML cannot hold."""
    return text if text.isprintable() else re.sub("[\0-\b\v\f\x0e-\x1f\ud800-\udfff\ufffe\uffff]", "", text)
