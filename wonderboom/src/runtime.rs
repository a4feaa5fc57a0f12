//! The Tokio runtime of a command.

use std::time::Duration;

use anyhow::Result;

/// Two workers are enough, since the runtime does only I/O. All computing runs on rayon's pool.
pub(crate) fn new() -> std::io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .enable_all()
        .build()
}

/// Runs `job` on a new runtime. Blocking tasks that outlive it get two seconds to end.
pub(crate) fn block_on(job: impl Future<Output = Result<()>>) -> Result<()> {
    let runtime = new()?;
    let result = runtime.block_on(job);
    runtime.shutdown_timeout(Duration::from_secs(2));
    result
}
