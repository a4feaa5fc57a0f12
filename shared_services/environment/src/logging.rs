//! The process's log: a rotated file, and optionally standard error.

mod libraries;

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use slog::{Drain, Level, Logger};
use slog_async::{Async, AsyncGuard};
use slog_term::{FullFormat, PlainSyncDecorator};

pub use self::libraries::{LibraryFilter, log_libraries};

const MAX_FILE_BYTES: u64 = 16 << 20;

/// A log file that is renamed to `NAME.log.old` when it is full, replacing the previous one.
struct LogFile {
    path: PathBuf,
    file: File,
}

fn append_to(path: &Path) -> io::Result<File> {
    File::options().create(true).append(true).open(path)
}

impl Write for LogFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes)
    }

    /// Rotates the file if it is full. The formatter flushes after each line, so no line is split.
    fn flush(&mut self) -> io::Result<()> {
        if self.file.metadata()?.len() >= MAX_FILE_BYTES {
            _ = std::fs::rename(&self.path, self.path.with_added_extension("old"));
            self.file = append_to(&self.path)?;
        }
        Ok(())
    }
}

/// Opens the log at `path`, and copies it to standard error if `echo` is set.
///
/// A background thread writes the records. Dropping the guard flushes them.
pub(crate) fn open(path: &Path, level: Level, echo: bool) -> Result<(Logger, AsyncGuard)> {
    let file = append_to(path).map(|file| LogFile {
        path: path.into(),
        file,
    });
    let file = file.with_context(|| format!("cannot open the log file {}", path.display()))?;
    let terminal: Box<dyn Write + Send> = if echo {
        Box::new(io::stderr())
    } else {
        Box::new(io::sink())
    };
    // A log that cannot be written, as on a full disk, must not take the process down.
    let both = slog::Duplicate(lines_to(file), lines_to(terminal)).ignore_res();
    let (drain, guard) = Async::new(both).chan_size(4096).build_with_guard();
    let drain = drain
        .filter(move |record| record.level().is_at_least(level) || record.tag() == libraries::TAG);
    Ok((Logger::root(drain.ignore_res(), slog::o!()), guard))
}

fn lines_to<W: Write>(output: W) -> FullFormat<PlainSyncDecorator<W>> {
    FullFormat::new(PlainSyncDecorator::new(output))
        .use_utc_timestamp()
        .use_original_order()
        .build()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_log_is_rotated() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("role.log");
        File::create(&path)
            .unwrap()
            .set_len(MAX_FILE_BYTES - 1)
            .unwrap();
        let (log, guard) = open(&path, Level::Info, false).unwrap();
        slog::info!(log, "first");
        slog::info!(log, "second");
        drop(guard);
        let [old, new] = ["role.log.old", "role.log"]
            .map(|name| std::fs::read_to_string(dir.path().join(name)).unwrap());
        assert!(old.ends_with("first\n") && new.ends_with("second\n") && new.lines().count() == 1);
    }
}
