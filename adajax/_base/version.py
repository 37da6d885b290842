"""The release that this source is."""

VERSION = "0.4.0"
