//! Writes the access log from a thread of its own, so that a slow disk never holds up a request.

use std::fs::{self, OpenOptions};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock, mpsc};
use std::thread;
use std::time::Duration;

use prometheus::IntCounter;
use tokio::sync::Semaphore;
use tracing::{error, info};

use super::Entry;
use super::line_file::{LineFile, Unwritten, count_lines};
use super::line_queue::LineQueue;
use crate::config::{self, LogFormat};

/// Lines that do not fit while the writer is behind are dropped and counted.
const MAX_QUEUED_BYTES: usize = 16 << 20;
/// The pause after each write, in which lines gather for the next.
const WRITE_EVERY: Duration = Duration::from_millis(50);
/// A file system that takes longer than this to open a file is taken to hang.
const OPEN_LIMIT: Duration = Duration::from_secs(5);
const STANDARD_OUTPUT: &str = "-";

/// A thread that hangs in a file system cannot be ended, and each reload could add another.
static WRITERS: LazyLock<Semaphore> = LazyLock::new(|| Semaphore::new(64));

pub struct AccessLog {
    format: LogFormat,
    queue: Arc<LineQueue>,
}

impl AccessLog {
    /// Blocks for up to five seconds. The writer ends, after its last line, once the log is dropped.
    pub fn open(settings: &config::AccessLog, dropped: IntCounter) -> io::Result<Self> {
        let permit = WRITERS.try_acquire().map_err(|_| {
            io::Error::other("too many earlier access logs are still open; restart limpet")
        })?;
        let queue = Arc::new(LineQueue::new(MAX_QUEUED_BYTES, dropped));
        let log = Self { format: settings.format, queue: queue.clone() };
        let (path, (report, opened)) = (settings.path.clone(), mpsc::channel());
        thread::Builder::new().name("access-log".into()).spawn(move || {
            let _permit = permit;
            match open(&path) {
                Ok(file) => {
                    let _ = report.send(Ok(()));
                    Writer { path, file, is_failing: false }.run(&queue);
                }
                Err(cause) => drop(report.send(Err(cause))),
            }
        })?;
        opened.recv_timeout(OPEN_LIMIT).map_err(|_| {
            io::Error::other(format!("no answer within {OPEN_LIMIT:?}; check its file system"))
        })??;
        Ok(log)
    }

    pub fn write(&self, entry: &Entry) {
        self.queue.push(entry.line(self.format).as_bytes());
    }

    pub fn is_flushed(&self) -> bool {
        self.queue.is_flushed()
    }
}

impl Drop for AccessLog {
    fn drop(&mut self) {
        self.queue.close();
    }
}

struct Writer {
    path: PathBuf,
    file: LineFile,
    is_failing: bool,
}

impl Writer {
    fn run(mut self, queue: &LineQueue) {
        while let Some(lines) = queue.take() {
            let result = self.write(&lines, queue);
            match &result {
                Err(Unwritten { cause, .. }) if !self.is_failing => {
                    error!(path = ?self.path, %cause, "cannot write the access log");
                }
                Ok(()) if self.is_failing => {
                    info!(path = ?self.path, "the access log is written again");
                }
                _ => {}
            }
            self.is_failing = result.is_err();
            queue.dropped.inc_by(result.err().map_or(0, |unwritten| unwritten.lines));
            drop(lines);
            thread::sleep(WRITE_EVERY);
        }
    }

    fn write(&mut self, lines: &[u8], queue: &LineQueue) -> Result<(), Unwritten> {
        let reopened = self.follow_rotation();
        // Once a reload has replaced this log, a reader who has stopped is not waited for.
        let written = self.file.write(lines, || !queue.is_closed());
        // Without a new file the lines have gone to the old one, where they may yet be found. They
        // count as dropped all the same, since that file is deleted already or soon will be.
        reopened.map_err(|cause| Unwritten { lines: count_lines(lines), cause })?;
        written
    }

    /// Opens the path anew if it names another file now. So a rotation needs no signal.
    fn follow_rotation(&mut self) -> io::Result<()> {
        let identity =
            |metadata: io::Result<fs::Metadata>| metadata.ok().map(|m| (m.dev(), m.ino()));
        if self.path != Path::new(STANDARD_OUTPUT)
            && identity(fs::metadata(&self.path)) != identity(self.file.file.metadata())
        {
            self.file = open(&self.path)?;
        }
        Ok(())
    }
}

fn open(path: &Path) -> io::Result<LineFile> {
    if path == Path::new(STANDARD_OUTPUT) {
        return LineFile::standard(io::stdout());
    }
    // Opening a FIFO only for writing waits for a reader. Opened for reading too, it does not, and
    // it keeps its lines while the reader is away.
    let is_fifo = fs::metadata(path).is_ok_and(|metadata| metadata.file_type().is_fifo());
    let open =
        |read| OpenOptions::new().read(read).append(true).create(true).mode(0o640).open(path);
    open(is_fifo).or_else(|cause| if is_fifo { open(false) } else { Err(cause) }).map(LineFile::new)
}
