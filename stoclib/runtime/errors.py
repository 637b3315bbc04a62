"""The exception for every problem with a device."""


class DeviceError(RuntimeError):
    """No usable OpenCL device, or a device that failed to do what was asked.

    Examples
    --------
    >>> import stoclib
    >>> try:
    ...     stoclib.set_device("an abacus")
    ... except stoclib.DeviceError:
    ...     print("There is no such device.")
    There is no such device.
    """
