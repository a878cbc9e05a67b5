"""The entry for reticulate, where R is the host."""

import ctypes
import signal
from typing import Any

from ajlstat.rbridge import service

_get_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
_set_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(("PyOS_setsig", ctypes.pythonapi))


def serve(message: Any) -> bytearray:
    """`service.serve`, with Ctrl-C left to Python alone meanwhile.

    reticulate's own handler runs R code, where R may take the interrupt too. That ends in an unknown error or a crash.
    """
    in_c, in_python = _get_handler(signal.SIGINT), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return service.serve(message)
    finally:
        signal.signal(signal.SIGINT, in_python or signal.default_int_handler)
        _set_handler(signal.SIGINT, in_c)
