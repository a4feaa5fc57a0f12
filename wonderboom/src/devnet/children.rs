//! Starting, watching and stopping the operators' processes.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::process::{ChildStdin, Command};
use tokio::task::JoinSet;

use super::datadir::DevnetDir;
use super::operator::{Operator, Role};
use crate::shutdown::SUPERVISED;

/// How long a process has to stop by itself before it is killed.
const GRACE: Duration = Duration::from_secs(3);

#[derive(serde::Serialize)]
pub(super) struct Process {
    pid: Option<u32>,
    argv: Vec<String>,
}

pub(super) type Processes = BTreeMap<Role, Process>;

#[derive(Default)]
pub(super) struct Children {
    /// Closing one of these tells its process to stop.
    leashes: Vec<(Role, ChildStdin)>,
    /// Each ends, with an account of why, when its process does. Aborting it kills the process.
    watchers: JoinSet<String>,
}

impl Children {
    pub(super) fn start(
        &mut self,
        dir: &DevnetDir,
        operators: &[Operator],
    ) -> Result<Vec<Processes>> {
        let mut start_all = |operator| {
            Role::ALL
                .into_iter()
                .map(|role| Ok((role, self.start_one(dir, operator, role)?)))
                .collect()
        };
        operators.iter().map(&mut start_all).collect()
    }

    fn start_one(&mut self, dir: &DevnetDir, operator: &Operator, role: Role) -> Result<Process> {
        let program = std::env::current_exe()?;
        let arguments = operator.arguments(role, &dir.testnet_dir());
        let name = format!(
            "the {} of operator {}",
            role.command().replace('-', " "),
            operator.number
        );
        let mut command = Command::new(&program);
        // In a group of its own, a child does not get the terminal's Ctrl-C and look as if it had crashed.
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
        let datadir = operator.datadir(role);
        self.leashes
            .extend(child.stdin.take().map(|leash| (role, leash)));
        self.watchers.spawn(async move {
            let Ok(output) = child.wait_with_output().await else {
                return format!("{name} can no longer be watched");
            };
            let last_words = String::from_utf8_lossy(&output.stderr);
            match last_words.trim().trim_start_matches("error: ") {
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

    pub(super) async fn next_death(&mut self) -> String {
        match self.watchers.join_next().await {
            Some(account) => account.unwrap_or_else(|error| error.to_string()),
            None => std::future::pending().await,
        }
    }

    pub(super) async fn report_deaths(&mut self) -> Infallible {
        loop {
            say!("warning: {}", self.next_death().await);
        }
    }

    /// Beacon nodes go last, or the others would log errors about losing them.
    pub(super) async fn stop(mut self) {
        self.leashes.retain(|(role, _)| *role == Role::BeaconNode);
        self.wait_for_the_unleashed().await;
        self.leashes.clear();
        self.wait_for_the_unleashed().await;
        self.watchers.shutdown().await;
    }

    async fn wait_for_the_unleashed(&mut self) {
        let wait = async {
            while self.watchers.len() > self.leashes.len()
                && self.watchers.join_next().await.is_some()
            {}
        };
        _ = tokio::time::timeout(GRACE, wait).await;
    }
}
