//! Writes the log on standard error from a thread of its own, so that a reader who has stopped
//! holds up nothing else.

use std::io::{self, Write};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::Duration;

use prometheus::IntCounter;

use super::line_file::LineFile;
use super::line_queue::LineQueue;

/// Room for a line about each of 10,000 backends at once.
const MAX_QUEUED_BYTES: usize = 2 << 20;
/// The longest that the last lines delay the end of the process.
const FLUSH_LIMIT: Duration = Duration::from_secs(1);

static QUEUE: OnceLock<Arc<LineQueue>> = OnceLock::new();

/// Each write is one whole line, and never waits.
#[derive(Clone, Copy)]
pub struct ErrorLog(&'static LineQueue);

impl ErrorLog {
    /// Starts the writer, unless it runs already.
    pub fn start() -> io::Result<Self> {
        if let Some(log) = Self::running() {
            return Ok(log);
        }
        let dropped = IntCounter::new(
            "limpet_log_dropped_total",
            "Lines of the log on standard error that were not written.",
        );
        let queue = Arc::new(LineQueue::new(MAX_QUEUED_BYTES, dropped.map_err(io::Error::other)?));
        let (shared, stderr) = (queue.clone(), LineFile::standard(io::stderr())?);
        thread::Builder::new().name("log".into()).spawn(move || run(&shared, stderr))?;
        Ok(Self(QUEUE.get_or_init(|| queue)))
    }

    pub fn running() -> Option<Self> {
        QUEUE.get().map(|queue| Self(queue))
    }

    pub(super) fn dropped(self) -> IntCounter {
        self.0.dropped.clone()
    }

    /// Adds the line that says why the process ends, even if the queue is full.
    pub fn write_last(self, line: &str) {
        self.0.push_last(line.as_bytes());
    }

    /// Gives the lines that still wait a moment to be written.
    pub fn flush_before_exit(self) {
        self.0.flush(FLUSH_LIMIT);
    }
}

impl Write for ErrorLog {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.0.push(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn run(queue: &LineQueue, mut stderr: LineFile) {
    let mut reported = 0;
    while let Some(lines) = queue.take() {
        match stderr.write(&lines, || true) {
            Err(unwritten) => queue.dropped.inc_by(unwritten.lines),
            // Whoever reads the log later must be able to see that it has a gap.
            Ok(()) if queue.dropped.get() > reported => {
                let lines = queue.dropped.get() - reported;
                reported += lines;
                tracing::warn!(lines, "log lines were dropped: standard error did not take them");
            }
            Ok(()) => {}
        }
    }
}
