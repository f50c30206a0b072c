"""The parser of the package rdata, taught the rest of what R's workspaces hold.

A file is one stream, so a fitted model has to be parsed to reach the data frame after it.
"""

import io
from typing import Any

from rdata.parser import DEFAULT_ALTREP_MAP, RObject, RObjectType, parse_data
from rdata.parser._parser import BYTECODE_SPECIAL_SET, parse_r_object_info
from rdata.parser._xdr import ParserXDR

# Type codes of R's serialize.c.
_PAIR, _WEAK_REFERENCE, _RAW, _PERSISTENT, _PACKAGE = 2, 23, 24, 247, 248
_BASE_NAMESPACE, _UNBOUND, _NULL = 250, 252, 254
_HAS_ATTRIBUTES, _HAS_TAG = 1 << 9, 1 << 10


def parse(content: bytes, is_workspace: bool) -> Any:
    stream = memoryview(content)[5 * is_workspace :]
    if stream[:2] != b"X\n":  # Only on request does R write another form.
        return parse_data(content, extension=".rda" if is_workspace else ".rds")
    parser = _Parser(stream[2:], expand_altrep=True, altrep_constructor_dict=DEFAULT_ALTREP_MAP)
    return parser.parse_all()


def _node(flags: int, value: Any = None, attributes: Any = None, tag: Any = None) -> RObject:
    return RObject(parse_r_object_info(flags), value, attributes, tag, None)


class _Parser(ParserXDR):
    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: int | None = None
    ) -> RObject:
        seen = [] if reference_list is None else reference_list
        if info_int is not None and RObjectType(info_int) in BYTECODE_SPECIAL_SET:
            return super().parse_R_object(seen, bytecode_rep_list, info_int)
        kind = self._next_kind()
        if kind == _PAIR:
            return self._pairs(seen)
        if kind not in (_WEAK_REFERENCE, _RAW, _PERSISTENT, _PACKAGE, _BASE_NAMESPACE, _UNBOUND):
            return super().parse_R_object(seen)
        flags = self.parse_int()
        if kind == _RAW:
            self.parse_string(self.parse_int())
        elif kind in (_PERSISTENT, _PACKAGE):
            self.parse_int()
            self._parse_vector_value(seen)
        if kind in (_WEAK_REFERENCE, _PERSISTENT, _PACKAGE):
            seen.append(_node(_NULL))
        if flags & _HAS_ATTRIBUTES:
            self.parse_R_object(seen)
        return _node(_NULL)

    def _next_kind(self) -> int:
        kind = self.file.read(4)[3]
        self.file.seek(-4, io.SEEK_CUR)
        return kind

    def _pairs(self, seen: list[RObject]) -> RObject:
        """In a loop: recursion would not reach the end of a workspace of a thousand objects."""
        pairs = []
        while self._next_kind() == _PAIR:
            flags = self.parse_int()
            attributes = self.parse_R_object(seen) if flags & _HAS_ATTRIBUTES else None
            tag = self.parse_R_object(seen) if flags & _HAS_TAG else None
            pairs.append((flags, self.parse_R_object(seen), attributes, tag))
        rest = self.parse_R_object(seen)
        for flags, value, attributes, tag in reversed(pairs):
            rest = _node(flags, (value, rest), attributes, tag)
        return rest

    def expand_altrep_to_object(self, info: RObject, state: RObject) -> tuple[Any, Any]:
        try:
            return super().expand_altrep_to_object(info, state)
        except KeyError:  # a package's own form of vector
            return parse_r_object_info(_NULL), None
