"""Files on this machine or in object storage, and the records by which a run resumes."""

from thundertok.storage.folder import Content, Folder
from thundertok.storage.remote import redact

__all__ = ["Content", "Folder", "redact"]
