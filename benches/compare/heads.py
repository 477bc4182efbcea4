"""The fields that the benchmark's requests and responses carry.

Reading and writing heads is much of a proxy's work, so they are the size that it meets in service.
"""

# With Host and Connection, these make 13 fields and about 670 bytes: a browser that asks for an image.
BROWSER = {
    "sec-ch-ua": '"Chromium";v="140", "Not=A?Brand";v="24"',
    "sec-ch-ua-mobile": "?0",
    "User-Agent": "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36",
    "Accept": "image/avif,image/webp,image/apng,image/svg+xml,image/*,*/*;q=0.8",
    "Sec-Fetch-Site": "same-origin",
    "Sec-Fetch-Mode": "no-cors",
    "Sec-Fetch-Dest": "image",
    "Referer": "https://www.example.com/products/shoes?page=2",
    "Accept-Encoding": "gzip, deflate, br, zstd",
    "Accept-Language": "en-US,en;q=0.9",
    "Cookie": (
        "_ga=GA1.2.1234567890.1700000000; sid=3f9a1c7e5b2d48f6a0c9e1b7d3f5a8c2; cart=8c41d07e92b5f3; consent=yes; theme=dark"
    ),
}

# A cache adds these 11 fields, of about 300 bytes, to those that nginx gives for any file.
CACHE = {
    "Cache-Control": "public, max-age=86400",
    "Age": "1234",
    "Vary": "Accept-Encoding",
    "Via": "1.1 varnish (Varnish/7.1)",
    "X-Varnish": "32770 3",
    "X-Cache": "HIT",
    "Strict-Transport-Security": "max-age=31536000",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "SAMEORIGIN",
    "Referrer-Policy": "same-origin",
    "Access-Control-Allow-Origin": "*",
}


def request_fields(*, bare: bool, close: bool = False, http2: bool = False) -> list[str]:
    """Gives the lines of a request's fields, apart from Host, which the client adds."""
    fields = {} if bare else dict(BROWSER)
    if close:
        fields["Connection"] = "close"
    elif not bare:
        # HTTP/2 forbids Connection, and a browser sends Priority there.
        fields |= {"Priority": "i"} if http2 else {"Connection": "keep-alive"}
    return [f"{name}: {value}" for name, value in fields.items()]


def response_fields(*, bare: bool) -> dict[str, str]:
    """Gives the fields that the origin adds to its own."""
    return {} if bare else CACHE
