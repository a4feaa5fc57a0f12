//! The process's log.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result};
use slog::{Drain, Level, Logger};
use slog_async::{Async, AsyncGuard};
use slog_term::{FullFormat, PlainSyncDecorator};

/// Records are written by a thread of their own, which the guard flushes when it is dropped.
pub(crate) fn open(path: &Path, level: Level, echo: bool) -> Result<(Logger, AsyncGuard)> {
    let file = File::options().create(true).append(true).open(path);
    let file = file.with_context(|| format!("cannot open the log file {}", path.display()))?;
    let terminal: Box<dyn Write + Send> = if echo { Box::new(io::stderr()) } else { Box::new(io::sink()) };
    // A log that cannot be written, as on a full disk, must not take the process down.
    let both = slog::Duplicate(lines_to(file), lines_to(terminal)).ignore_res();
    let (drain, guard) = Async::new(both).chan_size(4096).build_with_guard();
    Ok((Logger::root(drain.filter_level(level).ignore_res(), slog::o!()), guard))
}

fn lines_to<W: Write>(output: W) -> FullFormat<PlainSyncDecorator<W>> {
    FullFormat::new(PlainSyncDecorator::new(output)).use_utc_timestamp().use_original_order().build()
}
