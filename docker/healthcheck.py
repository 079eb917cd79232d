"""The image's health check. Its one argument, for TLS or another port, is the URL of `/healthz`."""

import ssl
import sys
from http.client import HTTPException
from urllib.request import HTTPSHandler, ProxyHandler, build_opener

url = sys.argv[1] if len(sys.argv) > 1 else "http://127.0.0.1:8000/healthz"
# It sends no secret, and the certificate is for the name that clients use, not for loopback.
anyone = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
anyone.check_hostname, anyone.verify_mode = False, ssl.CERT_NONE
try:
    build_opener(ProxyHandler({}), HTTPSHandler(context=anyone)).open(url, timeout=4).close()
except (OSError, ValueError, HTTPException) as error:
    sys.exit(f"{url}: {error}")
