"""The reply to an OPTIMADE query, fetched page by page into a file."""

import json
import re
import time
from hashlib import sha256
from pathlib import Path
from typing import Any
from urllib.parse import urljoin, urlsplit

from aiida_dfpt_krylov.engine.errors import InputError
from aiida_dfpt_krylov.job.pseudos.dojo import data_folder
from aiida_dfpt_krylov.parsing.limits import MAX_EXPORT_BYTES, MAX_SWEEP_RUNS
from aiida_dfpt_krylov.parsing.writing import atomic_file
from aiida_dfpt_krylov.progress import PROGRESS
from aiida_dfpt_krylov.structures.optimade import is_optimade_entry

TIMEOUT_SECONDS = 60
PAUSES_SECONDS = (1, 3, 10)
"""Before each new try of a page."""


def is_url(name: Any) -> bool:
    return isinstance(name, str) and bool(re.match(r"(?i)https?://", name))


def saved_reply(url: str) -> Path:
    """A file with all the entries that the query finds now. Raises InputError unless every page arrived."""
    entries: list[Any] = []
    seen, size, page_url = set(), 0, url
    while page_url and page_url not in seen:
        seen.add(page_url)
        page = _page(page_url)
        new = page["data"] if isinstance(page["data"], list) else [page["data"]]
        entries, size = entries + new, size + len(json.dumps(new))
        if len(entries) > MAX_SWEEP_RUNS or size > MAX_EXPORT_BYTES:
            raise InputError(f"{url} finds more than one screening can take; narrow its filter")
        page_url = _next_url(page_url, page) if new else ""
        if page_url:
            PROGRESS.info("fetched %s entries so far", f"{len(entries):,}")
    if page_url:
        raise InputError(f"the pages of {url} lead in a circle; save the entries by other means, and give that file")
    if not entries:
        raise InputError(f"{url} finds no entries; widen its filter")
    folder = data_folder() / "queries"
    folder.mkdir(parents=True, exist_ok=True)
    host = re.sub(r"\W", "-", urlsplit(url).hostname or "")
    with atomic_file(path := folder.absolute() / f"{host}-{sha256(url.encode()).hexdigest()[:8]}.json") as stream:
        stream.write(json.dumps({"format_version": 1, "data": entries}).encode())
    return path


def _page(url: str) -> dict[str, Any]:
    try:
        page = json.loads(_body(url))
        entries = page["data"] if isinstance(page["data"], list) else [page["data"]]
        if all(map(is_optimade_entry, entries)):
            return page
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, RecursionError):
        pass
    raise InputError(f"{url} gave no OPTIMADE reply; a query looks like https://HOST/v1/structures?filter=nelements=2")


def _body(url: str) -> bytes:
    import requests

    from aiida_dfpt_krylov.job.pseudos.download import Client, ServerBusy

    for pause in (*PAUSES_SECONDS, None):
        try:
            return Client(TIMEOUT_SECONDS, 0).get(url)
        except ServerBusy as error:
            raise InputError(f"cannot fetch {url}: {error}; try again then") from None
        except requests.RequestException as error:
            status = getattr(error.response, "status_code", None)
            if status and status < 500:
                raise InputError(f"{url} was refused with status {status}; check the address and the filter") from None
            cause = f"the server answered with status {status}" if status else "the connection failed"
        if pause is not None:
            time.sleep(pause)
    raise InputError(f"cannot fetch {url}: {cause}; try again later, or save the reply and give that file")


def _next_url(url: str, page: dict[str, Any]) -> str:
    link = (page.get("links") or {}).get("next")
    link = link.get("href") if isinstance(link, dict) else link
    if not link:
        if (page.get("meta") or {}).get("more_data_available"):
            raise InputError(f"{url} has more entries, but names no next page; raise its page_limit")
        return ""
    if not is_url(following := urljoin(url, str(link))) or urlsplit(following).hostname != urlsplit(url).hostname:
        raise InputError(f"the page after {url} lies on another host; give that address yourself if you trust it")
    return following
