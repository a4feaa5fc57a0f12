//! The process's log.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use slog::{Drain, Level, Logger};
use slog_async::{Async, AsyncGuard};
use slog_term::{FullFormat, PlainSyncDecorator};

const MAX_FILE_BYTES: u64 = 16 << 20;

/// A full file becomes `NAME.log.old`, in place of the one before.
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

    /// It is called after each line.
    fn flush(&mut self) -> io::Result<()> {
        if self.file.metadata()?.len() >= MAX_FILE_BYTES {
            _ = std::fs::rename(&self.path, self.path.with_added_extension("old"));
            self.file = append_to(&self.path)?;
        }
        Ok(())
    }
}

/// Records are written by a thread of their own, which the guard flushes when it is dropped.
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
    Ok((
        Logger::root(drain.filter_level(level).ignore_res(), slog::o!()),
        guard,
    ))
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
    fn a_full_log_is_set_aside() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("role.log");
        File::create(&path)
            .unwrap()
            .set_len(MAX_FILE_BYTES - 1)
            .unwrap();
        let (log, guard) = open(&path, Level::Info, false).unwrap();
        ["first", "second"]
            .into_iter()
            .for_each(|word| slog::info!(log, "{word}"));
        drop(guard);
        let [old, new] = ["role.log.old", "role.log"]
            .map(|name| std::fs::read_to_string(dir.path().join(name)).unwrap());
        assert!(old.ends_with("first\n") && new.ends_with("second\n") && new.lines().count() == 1);
    }
}
