"""Which package provides a module, or a pytest fixture or option, where the names do not tell."""

from __future__ import annotations

from collections.abc import Container

from .requirements import canonical

_OTHERWISE_NAMED = {
    "attr": "attrs",
    "bs4": "beautifulsoup4",
    "Crypto": "pycryptodome",
    "cv2": "opencv-python",
    "dns": "dnspython",
    "dateutil": "python-dateutil",
    "docx": "python-docx",
    "dotenv": "python-dotenv",
    "git": "gitpython",
    "jose": "python-jose",
    "jwt": "pyjwt",
    "magic": "python-magic",
    "multipart": "python-multipart",
    "MySQLdb": "mysqlclient",
    "OpenSSL": "pyopenssl",
    "PIL": "pillow",
    "pkg_resources": "setuptools<81",
    "psycopg2": "psycopg2-binary",
    "serial": "pyserial",
    "skimage": "scikit-image",
    "sklearn": "scikit-learn",
    "slugify": "python-slugify",
    "yaml": "pyyaml",
    "zmq": "pyzmq",
    "grpc": "grpcio",
    "allauth": "django-allauth",
    "corsheaders": "django-cors-headers",
    "decouple": "python-decouple",
    "environ": "django-environ",
    "factory": "factory-boy",
    "rest_framework": "djangorestframework",
    "debug_toolbar": "django-debug-toolbar",
    "django_filters": "django-filter",
    "xdist": "pytest-xdist",
}
_WELL_KNOWN = frozenset(
    """aiohttp anyio boto3 celery click cryptography django fastapi flask freezegun httpx hypothesis jinja2 jsonschema
    lxml markdown matplotlib mock msgpack networkx numba numpy openpyxl orjson pandas psutil pydantic pymongo pytest
    pytz redis requests responses rich scipy setuptools six sqlalchemy sympy tensorflow toml tomli torch tqdm typer
    typing_extensions ujson urllib3 werkzeug""".split()  # noqa: SIM905
)
PLUGIN_OF = {
    **dict.fromkeys(("mocker", "class_mocker", "module_mocker", "session_mocker"), "pytest-mock"),
    **dict.fromkeys(("db", "transactional_db", "rf", "admin_client", "admin_user", "live_server"), "pytest-django"),
    **dict.fromkeys(("django_user_model", "--ds", "--reuse-db", "--nomigrations", "--no-migrations"), "pytest-django"),
    **dict.fromkeys(("-n", "--numprocesses", "--dist", "worker_id"), "pytest-xdist"),
    **dict.fromkeys(("event_loop", "--asyncio-mode", "asyncio_mode"), "pytest-asyncio"),
    "benchmark": "pytest-benchmark",
    "httpx_mock": "pytest-httpx",
    "requests_mock": "requests-mock",
    "freezer": "pytest-freezer",
    "fs": "pyfakefs",
    "qtbot": "pytest-qt",
    "aiohttp_client": "pytest-aiohttp",
    "httpserver": "pytest-httpserver",
    "--timeout": "pytest-timeout",
    "--reruns": "pytest-rerunfailures",
}


def distribution_of(module: str, declared: Container[str]) -> str | None:
    """The name to install a top-level module by, if the project declares it or it is well known."""
    name, usual = canonical(module), _OTHERWISE_NAMED.get(module)
    spellings = (usual, name, f"py{name}", f"python-{name}", f"{name}-python", f"django-{name}", f"{name}-binary")
    found = next((spelling for spelling in spellings if spelling and spelling in declared), None)
    return found or usual or (name if module in _WELL_KNOWN or module in ("pytest_django", "pytest_asyncio") else None)
