//! Reads lines from any text that people have: gzip or not, UTF-8 or UTF-16, any line ending.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

/// Room for the longest target that HTTP allows here, escaped.
const MAX_LINE: usize = 1 << 20;

pub struct Lines {
    reader: BufReader<Box<dyn Read>>,
    line: Vec<u8>,
    number: u64,
    after_return: bool,
}

pub struct Line<'a> {
    pub number: u64,
    /// Without the white space round it, and never empty.
    pub text: &'a [u8],
    /// It was past the limit, and this is its start.
    pub cut: bool,
}

impl Lines {
    pub fn new(source: Box<dyn Read>) -> io::Result<Self> {
        let (mut start, mut source) = peek(source)?;
        if start == [0x1f, 0x8b] {
            (start, source) = peek(Box::new(MultiGzDecoder::new(source)))?;
        }
        let unmarked = match start[..] {
            [0, 1..=255] => Some(UTF_16BE),
            [1..=255, 0] => Some(UTF_16LE),
            _ => None,
        };
        let decoded = DecodeReaderBytesBuilder::new()
            .encoding(unmarked)
            .utf8_passthru(true)
            .strip_bom(true)
            .build(source);
        Ok(Self {
            reader: BufReader::with_capacity(1 << 16, Box::new(decoded)),
            line: Vec::new(),
            number: 0,
            after_return: false,
        })
    }

    /// The next line that is not blank.
    pub fn read(&mut self) -> io::Result<Option<Line<'_>>> {
        while self.fill()? {
            // Files that were joined have a byte-order mark in the middle.
            if self.line.starts_with("\u{feff}".as_bytes()) {
                self.line.drain(..3);
            }
            if !matches!(self.line.trim_ascii(), [] | [0x1a]) {
                return Ok(Some(Line {
                    number: self.number,
                    text: self.line.trim_ascii(),
                    cut: self.line.len() > MAX_LINE,
                }));
            }
        }
        Ok(None)
    }

    fn fill(&mut self) -> io::Result<bool> {
        self.line.clear();
        self.number += 1;
        loop {
            let buffer = self.reader.fill_buf()?;
            if buffer.is_empty() {
                return Ok(!self.line.is_empty());
            } else if std::mem::take(&mut self.after_return) && buffer[0] == b'\n' {
                self.reader.consume(1);
                continue;
            }
            let end = buffer.iter().position(|&byte| byte == b'\n' || byte == b'\r');
            let part = &buffer[..end.unwrap_or(buffer.len())];
            self.line.extend_from_slice(&part[..part.len().min(MAX_LINE + 1 - self.line.len())]);
            self.after_return = end.is_some_and(|end| buffer[end] == b'\r');
            let used = part.len() + usize::from(end.is_some());
            self.reader.consume(used);
            if end.is_some() {
                return Ok(true);
            }
        }
    }
}

/// The first two bytes, and the whole stream again.
fn peek(mut source: Box<dyn Read>) -> io::Result<(Vec<u8>, Box<dyn Read>)> {
    let mut start = Vec::new();
    source.by_ref().take(2).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(source))))
}
