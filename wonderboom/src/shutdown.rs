//! When a process should stop.

use std::io;

use anyhow::Result;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;

/// An environment variable that is set for the devnet's child processes. They then stop when their
/// standard input closes, which happens however the launcher ends, SIGKILL included. It is not a
/// flag, so that a child's command line also works when it is run without the launcher.
pub(crate) const SUPERVISED: &str = "WONDERBOOM_SUPERVISED";

pub(crate) fn is_supervised() -> bool {
    std::env::var_os(SUPERVISED).is_some()
}

/// Catches Ctrl-C and SIGTERM from now on. The future ends when it is time to stop.
pub(crate) fn requested() -> Result<impl Future<Output = ()>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let (closed, launcher_gone) = oneshot::channel();
    if is_supervised() {
        std::thread::spawn(|| closed.send(io::copy(&mut io::stdin(), &mut io::sink())));
    }
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            Ok(_) = launcher_gone => {}
        }
    })
}
