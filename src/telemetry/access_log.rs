//! Writes the access log from a thread of its own, so that a slow disk never holds up a request.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use prometheus::IntCounter;

use super::Entry;
use crate::config::{self, LogFormat};

/// Lines that do not fit while the writer is behind are dropped and counted.
const MAX_QUEUED_BYTES: usize = 16 << 20;
const WRITE_EVERY: Duration = Duration::from_millis(50);

pub struct AccessLog {
    format: LogFormat,
    queue: Arc<Queue>,
}

struct Queue {
    lines: Mutex<Vec<u8>>,
    writing: AtomicBool,
    dropped: IntCounter,
}

impl AccessLog {
    /// The writer ends, after its last line, once the log is dropped.
    pub fn open(settings: &config::AccessLog, dropped: IntCounter) -> io::Result<Self> {
        let mut writer = Writer { path: settings.path.clone(), file: None, failing: false };
        if writer.path != Path::new("-") {
            writer.file = Some(open(&writer.path)?);
        }
        let queue =
            Arc::new(Queue { lines: Mutex::default(), writing: AtomicBool::new(false), dropped });
        let shared = queue.clone();
        thread::Builder::new().name("access-log".into()).spawn(move || writer.run(&shared))?;
        Ok(Self { format: settings.format, queue })
    }

    pub fn write(&self, entry: &Entry) {
        let line = entry.line(self.format);
        let mut lines = self.queue.lines();
        if lines.len() + line.len() <= MAX_QUEUED_BYTES {
            lines.extend_from_slice(line.as_bytes());
        } else {
            self.queue.dropped.inc();
        }
    }

    pub fn is_flushed(&self) -> bool {
        self.queue.lines().is_empty() && !self.queue.writing.load(Relaxed)
    }
}

impl Queue {
    fn lines(&self) -> MutexGuard<'_, Vec<u8>> {
        self.lines.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

struct Writer {
    path: PathBuf,
    /// `None` is standard output.
    file: Option<File>,
    failing: bool,
}

impl Writer {
    fn run(mut self, queue: &Arc<Queue>) {
        let mut last_round = false;
        while !last_round {
            thread::sleep(WRITE_EVERY);
            last_round = Arc::strong_count(queue) == 1;
            queue.writing.store(true, Relaxed);
            let batch = std::mem::take(&mut *queue.lines());
            if !batch.is_empty() {
                let result = self.write(&batch);
                if let Err(cause) = &result {
                    queue
                        .dropped
                        .inc_by(batch.iter().filter(|&&byte| byte == b'\n').count() as u64);
                    if !self.failing {
                        tracing::error!(path = ?self.path, %cause, "cannot write the access log");
                    }
                }
                self.failing = result.is_err();
            }
            queue.writing.store(false, Relaxed);
        }
    }

    fn write(&mut self, batch: &[u8]) -> io::Result<()> {
        let Some(file) = &mut self.file else { return io::stdout().write_all(batch) };
        // Noticing a rotation needs no signal. If no new file can be made, the old one loses nothing.
        let identity =
            |metadata: io::Result<fs::Metadata>| metadata.ok().map(|m| (m.dev(), m.ino()));
        if identity(fs::metadata(&self.path)) != identity(file.metadata())
            && let Ok(new) = open(&self.path)
        {
            *file = new;
        }
        file.write_all(batch)
    }
}

fn open(path: &Path) -> io::Result<File> {
    OpenOptions::new().append(true).create(true).mode(0o640).open(path)
}
