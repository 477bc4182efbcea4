//! Makes up what a backend might send: mostly sound responses, with oddities and damage mixed in.

use fastrand::Rng;
use http::Method;

pub struct Case {
    pub method: Method,
    pub bytes: Vec<u8>,
    /// The lengths of the reads, over and over.
    pub lengths: Vec<usize>,
}

const ODD_STATUS_LINES: &[&[u8]] = &[
    b"HTTP/1.1 200",
    b"HTTP/1.1 200 ",
    b"HTTP/1.1  200  OK",
    b"HTTP/1.1 200 tr\xe8s bien",
    b"HTTP/1.1 999 \tWho knows ",
    b"\r\nHTTP/1.1 200 OK",
    b"\n\nHTTP/1.1 200 OK",
    b" HTTP/1.1 200 OK",
    b"HTTP/1.1 099 Low",
    b"HTTP/1.1 2000 OK",
    b"HTTP/1.2 200 OK",
    b"http/1.1 200 OK",
    b"SSH-2.0-OpenSSH_9.2",
];

const FIELDS: &[&[u8]] = &[
    b"Content-Type: text/plain",
    b"Set-Cookie: a=1",
    b"set-cookie:b=2",
    b"X-Empty:",
    b"X-Padded: \t a  b \t",
    b"X-Latin: caf\xe9",
    b"X-Hop: 1",
    b"Host: example.com",
    b"Trailer: X-Sum",
    b"Connection: close",
    b"Connection: keep-alive",
    b"Connection: Keep-Alive",
    b"Connection: X-Hop, keep-alive",
    b"Connection: keep-alive,, CLOSE",
    b"Connection: content-length, host, transfer-encoding",
    b"Connection: upgrade, x-sum",
    b"Connection: close, caf\xe9",
    b"Keep-Alive: timeout=5, max=100",
    b"Upgrade: websocket",
    b"Proxy-Connection: close",
    b"Proxy-Authenticate: Basic",
    b"Proxy-Authorization: Basic YTpi",
    b"HTTP2-Settings: AAMA",
    b"TE: trailers",
];

const ODD_FIELDS: &[&[u8]] = &[
    b"X-Folded: a\r\n b\r\n\t c",
    b"X-Folded:\r\n a",
    b"X-Folded: a\r\n \r\n b",
    b"X-Folded: a\r\n Content-Length: 1",
    b"Connection: x-hop,\r\n close",
    b"X-Spaced : a",
    b" X-Indented: a",
    b"X-Null: a\0b",
    b"X-Return: a\rContent-Length: 1",
    b"No colon",
    b": no name",
];

const ODD_CODINGS: &[&str] = &[
    "Chunked",
    "\r\n chunked",
    ", chunked",
    "chunked,",
    "chunked;q=1",
    "chunked, chunked",
    "chunked\r\nTransfer-Encoding: chunked",
    "gzip\r\nTransfer-Encoding: chunked",
    "gzip, chunked",
    "chunked, gzip",
    "identity",
    "",
];

const TRAILERS: &[&[u8]] = &[
    b"X-Sum: 1",
    b"X-Sum: 2",
    b"Grpc-Status:0",
    b"X-Hop: 2",
    b"Content-Length: 3",
    b"Transfer-Encoding: chunked",
    b"Connection: close",
    b"Host: example.org",
    b"Trailer: X-Sum",
];

/// Bodies are made of these, so that a decoder which loses its place finds something to misread.
const BODY_PARTS: &[&[u8]] =
    &[b"a", b"hello, world", b"\r\n", b"\n", b"0\r\n\r\n", b"\0\xff", b"HTTP/1.1 200 OK\r\n\r\n"];

pub fn generate(seed: u64) -> Case {
    let mut generator = Generator { rng: Rng::with_seed(seed), out: Vec::new() };
    generator.response();
    generator.damage();
    let Generator { mut rng, out: bytes } = generator;
    let longest = [1, 8, 64, bytes.len()][rng.usize(..4)];
    Case {
        method: if rng.u8(..6) == 0 { Method::HEAD } else { Method::GET },
        lengths: (0..4).map(|_| rng.usize(1..=longest)).collect(),
        bytes,
    }
}

struct Generator {
    rng: Rng,
    out: Vec<u8>,
}

impl Generator {
    fn response(&mut self) {
        while self.one_in(8) {
            let status = self.pick(&["100 Continue", "102", "103 Early Hints", "199 Soon"]);
            self.line(format!("HTTP/1.1 {status}"));
            if self.one_in(2) {
                let field = self.pick(&["Link: </a>", "Content-Length: 2", "Connection: close"]);
                self.line(field);
            }
            self.line("");
        }
        self.status_line();

        let body = self.data();
        let (has_length, is_chunked) = match self.rng.u8(..20) {
            0..8 => (true, false),
            8..17 => (false, true),
            17 => (true, true),
            _ => (false, false),
        };
        let mut fields: Vec<_> = (0..self.rng.u8(..4)).map(|_| self.field(FIELDS)).collect();
        fields.extend(has_length.then(|| self.length_field(body.len()).into_bytes()));
        fields.extend(is_chunked.then(|| self.coding_field().into_bytes()));
        self.rng.shuffle(&mut fields);
        for field in fields {
            self.line(field);
        }
        self.line("");

        // A sound response to a HEAD, and a sound 204 or 304, ends here.
        if self.one_in(5) {
            return;
        }
        if is_chunked { self.chunks(&body) } else { self.out.extend(body) }
    }

    fn status_line(&mut self) {
        if self.one_in(12) {
            let line = self.pick(ODD_STATUS_LINES);
            return self.line(line);
        }
        let minor = if self.one_in(6) { 0 } else { 1 };
        let status = match self.rng.u8(..20) {
            0 => "101 Switching Protocols",
            1 | 2 => "204 No Content",
            3 => "304 Not Modified",
            _ => self.pick(&["200 OK", "200 Fine", "205 Reset Content", "404 Not Found"]),
        };
        self.line(format!("HTTP/1.{minor} {status}"));
        // Without this, hardly any HTTP/1.0 response would come as far as the rules about reuse.
        if minor == 0 && self.one_in(2) {
            self.line("Connection: keep-alive");
        }
    }

    fn field(&mut self, usual: &[&[u8]]) -> Vec<u8> {
        let choices = if self.one_in(10) { ODD_FIELDS } else { usual };
        self.pick(choices).to_vec()
    }

    fn length_field(&mut self, length: usize) -> String {
        let other = length + 1;
        let value = match self.rng.u8(..40) {
            0 => format!("{length}, {length}"),
            1 => format!("{length}\r\nContent-Length: 0{length}"),
            2 => format!("{length},\r\n {length}"),
            3 => format!("{length}, {other}"),
            4 => format!("{length}\r\ncontent-length: {other}"),
            5 => format!("{}{length}", self.pick(&["+", "-", "0x", ",", "1 "])),
            6 => format!("{length}{}", self.pick(&[",", ".0", "a", ";q=1", " \t"])),
            7 => format!("{length:030}"),
            8 | 9 => (u128::from(u64::MAX) + 1 - self.rng.u128(..4)).to_string(),
            10 => String::new(),
            11 => other.to_string(),
            12 => length.saturating_sub(1).to_string(),
            _ => length.to_string(),
        };
        format!("Content-Length{}{value}", self.colon())
    }

    fn coding_field(&mut self) -> String {
        let value = if self.one_in(6) { self.pick(ODD_CODINGS) } else { "chunked" };
        format!("Transfer-Encoding{}{value}", self.colon())
    }

    fn colon(&mut self) -> &'static str {
        if self.one_in(10) { self.pick(&[":", " : ", ":\t"]) } else { ": " }
    }

    fn chunks(&mut self, mut body: &[u8]) {
        while !body.is_empty() {
            let chunk = body.split_off(..self.rng.usize(1..=body.len())).unwrap();
            self.size_line(chunk.len());
            self.line(chunk);
        }
        self.size_line(0);
        while self.one_in(3) {
            let trailer = self.field(TRAILERS);
            self.line(trailer);
        }
        self.line("");
    }

    fn size_line(&mut self, size: usize) {
        let digits = match self.rng.u8(..60) {
            0..6 => format!("{size:X}"),
            6..9 => format!("{size:020x}"),
            9 => format!("{}{size:x}", self.pick(&["+", "-", "0x", " ", "1 "])),
            10 => format!("1{size:016x}"),
            11 => self.pick(&["", "g", "ffffffffffffffff"]).to_owned(),
            12 => format!("{:x}", size + 1),
            _ => format!("{size:x}"),
        };
        let extension = match self.rng.u8(..30) {
            0..5 => self.pick(&[";a", ";a=b;c=\"d; e\"", " ;\ta", ";", " ", "\t", ";\u{e9}"]),
            5 => self.pick(&[";a\nb", ";a\rb", ";a=\"\r\n\"", ";\0", ";\x7f", "\x0c", " a"]),
            _ => "",
        };
        self.line(digits + extension);
    }

    fn data(&mut self) -> Vec<u8> {
        (0..self.rng.u8(..5)).flat_map(|_| self.pick(BODY_PARTS)).copied().collect()
    }

    fn damage(&mut self) {
        let at = self.rng.usize(..self.out.len());
        let byte = if self.one_in(3) { self.rng.u8(..) } else { self.pick(b"\r\n \t:;,01") };
        match self.rng.u8(..25) {
            0 => self.out[at] = byte,
            1 => self.out.insert(at, byte),
            2 => drop(self.out.remove(at)),
            3 | 4 => self.out.truncate(at + 1),
            5 | 6 => {
                let leftover = self.pick(BODY_PARTS);
                self.out.extend(leftover);
            }
            _ => {}
        }
    }

    fn line(&mut self, text: impl AsRef<[u8]>) {
        let end = if self.one_in(40) { "\n" } else { "\r\n" };
        self.out.extend(text.as_ref());
        self.out.extend(end.bytes());
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    fn one_in(&mut self, count: u32) -> bool {
        self.rng.u32(..count) == 0
    }
}
