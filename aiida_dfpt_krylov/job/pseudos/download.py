"""Fetching files over HTTP, at the pace that the server asks for."""

import io
import threading
import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pooch
import requests
from urllib3.exceptions import InvalidHeader
from urllib3.util import Retry

LONGEST_WAIT_SECONDS = 120
_MOST_WAITS = 6
_PARALLEL_DOWNLOADS = 6
_LARGEST_BYTES = 2**26


class DownloadError(OSError):
    """A file could not be fetched, or is not the one that its checksum promises."""


class NotOnServer(DownloadError):
    """The server has no such file."""


class ServerBusy(Exception):
    """The server asks for a longer wait than a user would sit through. Not an OSError, which pooch would retry."""


class Client:
    """When the server asks one request to wait, all of them wait."""

    def __init__(self, timeout_seconds: float, retries: int) -> None:
        self._timeout, self._retries = timeout_seconds, retries
        self._not_before, self._lock = 0.0, threading.Lock()

    def get(self, url: str) -> bytes:
        for attempt in range(_MOST_WAITS):
            while (left := self._not_before - time.monotonic()) > 0:
                time.sleep(left)
            with requests.get(url, timeout=self._timeout, stream=True) as response:
                if (wait := _wait_asked(response, attempt)) is None:
                    response.raise_for_status()
                    return _body(response)
            if wait > LONGEST_WAIT_SECONDS:
                break
            with self._lock:
                self._not_before = max(self._not_before, time.monotonic() + wait)
        raise ServerBusy(f"the server answered with status {response.status_code}, and asks to wait {wait:.0f} s")

    def files(self, url: str, checksums: Mapping[str, str], cache: Path) -> dict[str, bytes]:
        """Files under `url` by their names. Those that arrived stay in `cache`, for the next try."""
        cache.mkdir(parents=True, exist_ok=True)
        pooch.get_logger().setLevel("WARNING")
        registry = {name: f"sha256:{checksum}" for name, checksum in checksums.items()}
        store = pooch.Pooch(
            cache, url, registry, {name: url + quote(name) for name in registry}, retry_if_failed=self._retries
        )

        def write(url: str, path: str, _: Any) -> None:
            Path(path).write_bytes(self.get(url))

        def fetch(name: str) -> bytes:
            try:
                return Path(store.fetch(name, downloader=write)).read_bytes()
            except (ServerBusy, requests.RequestException, ValueError) as error:
                raise failure(url + name, error) from None

        pool = ThreadPoolExecutor(_PARALLEL_DOWNLOADS)
        try:
            return dict(zip(registry, pool.map(fetch, registry), strict=True))
        finally:
            pool.shutdown(cancel_futures=True)


def failure(url: str, error: Exception) -> DownloadError:
    status = getattr(getattr(error, "response", None), "status_code", "?")
    if isinstance(error, ServerBusy):
        cause = str(error)
    elif isinstance(error, requests.HTTPError):
        cause = f"the server answered with status {status}"
    elif isinstance(error, requests.RequestException):
        cause = f"the connection failed or broke off ({type(error).__name__})"
    else:
        cause = "what arrived does not match its checksum, so it was cut short or altered on the way"
    return (NotOnServer if status == 404 else DownloadError)(
        f"Cannot fetch {url}: {cause}. This table was not installed. Run the command again, "
        "or get the table on another machine and install it with --from PATH."
    )


def _wait_asked(response: requests.Response, attempt: int) -> float | None:
    """In seconds, if the answer is one that means "later"."""
    header = response.headers.get("Retry-After")
    if response.status_code != 429 and not (header and response.status_code in (403, 503)):
        return None
    try:
        return Retry().parse_retry_after(header or "")
    except InvalidHeader:
        return 2.0**attempt


def _body(response: requests.Response) -> bytes:
    content = io.BytesIO()
    for chunk in response.iter_content(2**16):
        content.write(chunk)
        if content.tell() > _LARGEST_BYTES:
            raise ValueError("larger than any table")
    return content.getvalue()
