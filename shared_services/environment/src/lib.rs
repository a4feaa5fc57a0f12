//! What each of an operator's three processes needs before it can do its own job: the network's
//! definition, a data directory, a log, the slot clock, and threads for work that would stall the
//! async runtime.

mod clock;
mod datadir;
mod fair_queue;
mod files;
mod logging;
mod pipeline;
mod secret;
mod testnet;
mod workers;

use std::path::Path;

pub use clock::SlotClock;
pub use datadir::{DataDir, lock_directory};
pub use fair_queue::FairQueue;
pub use files::{read_text, write_atomically};
pub use pipeline::Pipeline;
pub use secret::Secret;
use slog::Logger;
pub use testnet::Testnet;
pub use workers::{Worker, compute};

/// A running process. It is boxed, or each caller would compile the whole of it again.
pub type Process<'a> = std::pin::Pin<Box<dyn Future<Output = anyhow::Result<()>> + 'a>>;

/// One process's surroundings. The data directory stays locked, and the log open, while it lives.
pub struct Environment {
    pub testnet: Testnet,
    pub clock: SlotClock,
    pub log: Logger,
    pub datadir: DataDir,
    _log_writer: slog_async::AsyncGuard,
}

impl Environment {
    /// The log goes to `DATADIR/ROLE.log`, and to standard error too if `echo` is set.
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
