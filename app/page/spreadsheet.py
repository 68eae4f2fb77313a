"""Text that a spreadsheet will not take for a formula."""

import re

# Without this mark, Excel reads the names in the system's code page.
UTF8_MARK = b"\xef\xbb\xbf"
# A spreadsheet that splits lines at semicolons or tabs starts a cell there too, whatever the quotes.
# The report's script is given this pattern as well.
FORMULA_START = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[-+=@\uff0b\uff0d\uff1d\uff20])""")


def as_plain_text(name: str) -> str:
    return FORMULA_START.sub(r"\1'", name)
