//! Writes lines to a file, pipe or terminal, and says how many of them did not arrive.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsFd;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::pipe::PIPE_BUF;

/// How often a writer that waits for a reader asks whether it should go on waiting.
const PATIENCE: Timespec = Timespec { tv_sec: 1, tv_nsec: 0 };

pub struct LineFile {
    pub file: File,
    /// Whether it is anything but a regular file, so that a write may have to wait for a reader.
    is_stream: bool,
    /// A failed write has left part of a line.
    is_mid_line: bool,
}

pub struct Unwritten {
    pub lines: u64,
    pub cause: io::Error,
}

impl LineFile {
    pub fn new(file: File) -> Self {
        let is_stream = !file.metadata().is_ok_and(|metadata| metadata.is_file());
        Self { file, is_stream, is_mid_line: false }
    }

    /// Standard output or error, on a descriptor of its own. A blocked write through the standard
    /// library's handle would hold a lock that the rest of the process needs in order to exit.
    pub fn standard(stream: impl AsFd) -> io::Result<Self> {
        Ok(Self::new(stream.as_fd().try_clone_to_owned()?.into()))
    }

    /// Waits for a slow reader for as long as `keep_waiting` says so.
    pub fn write(
        &mut self,
        lines: &[u8],
        keep_waiting: impl Fn() -> bool,
    ) -> Result<(), Unwritten> {
        write_lines(lines, &mut self.is_mid_line, |mut rest| {
            if self.is_stream {
                wait_for_room(&self.file, &keep_waiting)?;
                rest = atomic_part(rest);
            }
            (&self.file).write(rest)
        })
    }
}

pub fn count_lines(text: &[u8]) -> u64 {
    text.iter().filter(|&&byte| byte == b'\n').count() as u64
}

fn write_lines(
    mut rest: &[u8],
    is_mid_line: &mut bool,
    mut write: impl FnMut(&[u8]) -> io::Result<usize>,
) -> Result<(), Unwritten> {
    // A torn line is ended first, or it would spoil the next one too.
    let mut line_end: &[u8] = if *is_mid_line { b"\n" } else { b"" };
    while !rest.is_empty() {
        let next = if line_end.is_empty() { &mut rest } else { &mut line_end };
        let cause = match write(next) {
            Ok(0) => ErrorKind::WriteZero.into(),
            Ok(length) => {
                *is_mid_line = next[length - 1] != b'\n';
                *next = &next[length..];
                continue;
            }
            Err(cause) => cause,
        };
        // Whoever shares the pipe may have made it non-blocking.
        if !matches!(cause.kind(), ErrorKind::Interrupted | ErrorKind::WouldBlock) {
            return Err(Unwritten { lines: count_lines(rest), cause });
        }
    }
    Ok(())
}

/// As many whole lines as a pipe takes in one piece, so that two logs on one pipe do not cut into
/// each other's lines. Only a longer line is split.
fn atomic_part(lines: &[u8]) -> &[u8] {
    let most = &lines[..lines.len().min(PIPE_BUF)];
    most.iter().rposition(|&byte| byte == b'\n').map_or(most, |end| &most[..=end])
}

fn wait_for_room(file: &File, keep_waiting: impl Fn() -> bool) -> io::Result<()> {
    loop {
        match poll(&mut [PollFd::new(file, PollFlags::OUT)], Some(&PATIENCE)) {
            Ok(0) if !keep_waiting() => return Err(io::Error::other("nobody reads it")),
            Ok(0) | Err(Errno::INTR) => {}
            // If something is wrong with the file, the write will say what.
            _ => return Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn on_a_disk_that_fills_and_empties_each_line_is_either_whole_or_counted() {
        let mut random = fastrand::Rng::with_seed(3);
        let (mut disk, mut is_mid_line, mut unwritten) = (Vec::new(), false, 0);
        for _ in 0..500 {
            let mut room = random.usize(..25);
            let result = write_lines(&b"<abc>\n".repeat(3), &mut is_mid_line, |rest| {
                let length = random.usize(1..=rest.len()).min(room);
                room -= length;
                disk.extend_from_slice(&rest[..length]);
                if length == 0 { Err(ErrorKind::StorageFull.into()) } else { Ok(length) }
            });
            unwritten += result.err().map_or(0, |failed| failed.lines);
        }
        let text = String::from_utf8(disk).unwrap();
        assert!(text.lines().all(|line| !line.is_empty() && "<abc>".starts_with(line)));
        // A line that lacked only its line feed is counted, and is then completed after all.
        let whole = text.lines().filter(|&line| line == "<abc>").count() as u64;
        assert!(unwritten > 0 && (1500..1600).contains(&(whole + unwritten)));
    }

    #[test]
    fn a_pipe_is_given_whole_lines_and_a_writer_can_give_up_on_it() {
        let (mut reader, writer) = io::pipe().unwrap();
        let mut pipe = LineFile::standard(writer).unwrap();
        let unwritten = pipe.write(&b"a line\n".repeat(500_000), || false).err().unwrap();
        drop(pipe);
        let text = io::read_to_string(&mut reader).unwrap();
        assert_eq!(text, "a line\n".repeat(500_000 - unwritten.lines as usize));
    }
}
