//! Starting, watching and stopping the operators' processes.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::process::{ChildStdin, Command};
use tokio::task::JoinSet;

use super::datadir::DevnetDir;
use super::operator::{Operator, ProcessKind};
use crate::shutdown::SUPERVISED;

/// How long a process has to stop by itself before it is killed.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(3);

/// A child's entry in `devnet.json`.
#[derive(serde::Serialize)]
pub(super) struct Process {
    pid: Option<u32>,
    argv: Vec<String>,
}

pub(super) type Processes = BTreeMap<ProcessKind, Process>;

#[derive(Default)]
pub(super) struct Children {
    /// Each child's standard input. Closing it tells the child to stop.
    stdins: Vec<(ProcessKind, ChildStdin)>,
    /// Each task ends when its process does, with a message that says why. Aborting the task kills
    /// the process.
    watchers: JoinSet<String>,
}

impl Children {
    pub(super) fn start(
        &mut self,
        dir: &DevnetDir,
        operators: &[Operator],
    ) -> Result<Vec<Processes>> {
        let mut start_all = |operator| {
            ProcessKind::ALL
                .into_iter()
                .map(|kind| Ok((kind, self.start_one(dir, operator, kind)?)))
                .collect()
        };
        operators.iter().map(&mut start_all).collect()
    }

    fn start_one(
        &mut self,
        dir: &DevnetDir,
        operator: &Operator,
        kind: ProcessKind,
    ) -> Result<Process> {
        let program = std::env::current_exe()?;
        let arguments = operator.arguments(kind, &dir.testnet_dir());
        let name = format!(
            "the {} of operator {}",
            kind.command().replace('-', " "),
            operator.number
        );
        let mut command = Command::new(&program);
        // In a process group of its own, a child does not receive the terminal's Ctrl-C, which
        // would make it look as if it had crashed.
        command
            .args(&arguments)
            .env(SUPERVISED, "1")
            .process_group(0)
            .kill_on_drop(true);
        let child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .spawn();
        let mut child = child.with_context(|| format!("cannot start {name}"))?;

        let pid = child.id();
        let datadir = operator.datadir(kind);
        if let Some(stdin) = child.stdin.take() {
            self.stdins.push((kind, stdin));
        }
        self.watchers.spawn(async move {
            let Ok(output) = child.wait_with_output().await else {
                return format!("{name} can no longer be watched");
            };
            let stderr = String::from_utf8_lossy(&output.stderr);
            match stderr.trim().trim_start_matches("error: ") {
                "" => format!(
                    "{name} has stopped ({}); its log is in {}",
                    output.status,
                    datadir.display()
                ),
                cause => format!("{name} has stopped: {cause}"),
            }
        });
        Ok(Process {
            pid,
            argv: [program.display().to_string()]
                .into_iter()
                .chain(arguments)
                .collect(),
        })
    }

    /// Waits for a child to exit, and says which and why.
    pub(super) async fn next_exit(&mut self) -> String {
        match self.watchers.join_next().await {
            Some(message) => message.unwrap_or_else(|error| error.to_string()),
            None => std::future::pending().await,
        }
    }

    pub(super) async fn report_exits(&mut self) -> Infallible {
        loop {
            say!("warning: {}", self.next_exit().await);
        }
    }

    /// Stops all children. Beacon nodes go last, or the others would log errors about losing them.
    pub(super) async fn stop(mut self) {
        self.stdins
            .retain(|(kind, _)| *kind == ProcessKind::BeaconNode);
        self.wait_for_stopping().await;
        self.stdins.clear();
        self.wait_for_stopping().await;
        self.watchers.shutdown().await;
    }

    /// Waits for the children whose standard input has been closed.
    async fn wait_for_stopping(&mut self) {
        let wait = async {
            while self.watchers.len() > self.stdins.len()
                && self.watchers.join_next().await.is_some()
            {}
        };
        _ = tokio::time::timeout(SHUTDOWN_TIMEOUT, wait).await;
    }
}
