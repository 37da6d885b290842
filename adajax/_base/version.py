"""The release that this source is."""

VERSION = "0.3.0"
