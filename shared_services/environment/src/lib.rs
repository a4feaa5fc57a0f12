//! What each of an operator's three processes needs before it can do its own job: the network's
//! definition, a data directory, a log, metrics, the slot clock, and threads for work that would
//! stall the async runtime.

mod clock;
mod datadir;
mod deprecated;
mod fair_queue;
mod files;
mod logging;
pub mod metrics;
mod secret;
mod testnet;
mod workers;

use std::path::Path;

pub use clock::SlotClock;
pub use datadir::{DataDir, lock_directory};
pub use deprecated::*;
pub use fair_queue::FairQueue;
pub use files::{create_directory, read_text, sync_parent, write_atomically};
pub use logging::{LibraryFilter, log_libraries};
pub use secret::Secret;
use slog::Logger;
pub use testnet::{Testnet, wonderboom_fork_slot};
pub use workers::{Worker, compute};

/// The future that runs a process. It is boxed so that its code is compiled once, and not again in
/// each caller's crate.
pub type Process<'a> = std::pin::Pin<Box<dyn Future<Output = anyhow::Result<()>> + 'a>>;

/// A process's network, clock, log and data directory. The directory stays locked, and the log
/// open, until this is dropped.
pub struct Environment {
    pub testnet: Testnet,
    pub clock: SlotClock,
    pub log: Logger,
    pub datadir: DataDir,
    _log_writer: slog_async::AsyncGuard,
}

impl Environment {
    /// Reads the testnet directory, locks the data directory and opens the log. The log goes to
    /// `DATADIR/ROLE.log`, and to standard error too if `echo` is set.
    pub fn open(
        role: &str,
        testnet_dir: &Path,
        datadir: &Path,
        level: slog::Level,
        echo: bool,
    ) -> anyhow::Result<Self> {
        let testnet = Testnet::open(testnet_dir)?;
        let datadir = DataDir::open(datadir, &testnet)?;
        let (log, _log_writer) = logging::open(&datadir.file(&format!("{role}.log")), level, echo)?;
        Ok(Self {
            clock: testnet.clock(),
            testnet,
            log,
            datadir,
            _log_writer,
        })
    }
}
