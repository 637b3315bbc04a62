"""The one exception for device trouble."""


class DeviceError(RuntimeError):
    """No usable OpenCL device, or a device that failed to do what was asked."""
