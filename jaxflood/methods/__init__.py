from jaxflood.engines import BOUNDING, METHODS

__all__ = ["BOUNDING", "METHODS"]
