//! Starting a devnet, and waiting for things to come true.

use std::io::{BufRead, BufReader, Read};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use std::{fs, thread};

use serde::Deserialize;
use serde_json::Value;

pub(crate) const BINARY: &str = env!("CARGO_BIN_EXE_wonderboom");
/// A depth-4 tree that takes little work.
pub(crate) const SMALL: &str = "--validators 256 --preset minimal --slot-seconds 1";

pub(crate) const ROLES: [&str; 3] = ["beacon_node", "gateway", "validator_client"];

/// Only a test that has failed waits this long.
const TIMEOUT: Duration = Duration::from_secs(120);

/// Devnets follow the wall clock, so tests take turns rather than starve each other.
pub(crate) fn take_turn() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(crate) fn wait_for<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = check() {
            return value;
        }
        assert!(start.elapsed() < TIMEOUT, "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(50));
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Line {
    pub(crate) slot: u64,
    pub(crate) block_root: Option<String>,
    pub(crate) participation: f64,
    pub(crate) justified_slot: u64,
    pub(crate) finalized_slot: u64,
    pub(crate) vote_bytes: u64,
}

impl Line {
    pub(crate) fn is_whole(&self) -> bool {
        self.is_healthy() && self.participation == 1.0
    }

    pub(crate) fn is_healthy(&self) -> bool {
        self.block_root.is_some()
            && (self.justified_slot + 1, self.finalized_slot + 2) == (self.slot, self.slot)
    }
}

/// A process that is killed if the test ends first.
pub(crate) struct Running(pub(crate) Child);

impl Drop for Running {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

pub(crate) struct Devnet {
    pub(crate) launcher: Running,
    lines: std::io::Lines<BufReader<ChildStdout>>,
    pub(crate) dir: PathBuf,
    pub(crate) manifest: Value,
}

impl Devnet {
    /// Returns once every process is up.
    pub(crate) fn start(dir: &Path, flags: &str) -> Self {
        let mut devnet = Self::launch(dir, flags);
        devnet.await_manifest();
        devnet
    }

    pub(crate) fn launch(dir: &Path, flags: &str) -> Self {
        _ = fs::remove_file(dir.join("devnet.json"));
        let mut command = Command::new(BINARY);
        command
            .args(["devnet", "--json", "--datadir"])
            .arg(dir)
            .args(flags.split_whitespace())
            .process_group(0);
        let mut launcher = Running(
            command
                .stdout(Stdio::piped())
                .stderr(Stdio::piped())
                .spawn()
                .unwrap(),
        );
        let lines = BufReader::new(launcher.0.stdout.take().unwrap()).lines();
        Self {
            launcher,
            lines,
            dir: dir.into(),
            manifest: Value::Null,
        }
    }

    pub(crate) fn await_manifest(&mut self) {
        self.manifest = wait_for("devnet.json", || {
            assert!(
                self.launcher.0.try_wait().unwrap().is_none(),
                "the devnet has ended: {}",
                self.stderr()
            );
            serde_json::from_slice(&fs::read(self.dir.join("devnet.json")).ok()?).ok()
        });
    }

    pub(crate) fn next_line(&mut self) -> Option<Line> {
        self.lines
            .next()
            .map(|line| serde_json::from_str(&line.unwrap()).unwrap())
    }

    /// Reads on to the first line that passes the test, which must come within `slots`.
    pub(crate) fn until(&mut self, slots: usize, test: impl Fn(&Line) -> bool) -> Line {
        let mut seen = Vec::new();
        while let Some(line) = self.next_line().filter(|_| seen.len() < slots) {
            if test(&line) {
                return line;
            }
            seen.push(line);
        }
        panic!("no line was as expected: {seen:#?}");
    }

    /// Reads on until everyone has voted in a slot that has yet to begin, and the lag is two.
    #[track_caller]
    pub(crate) fn recovers_within(&mut self, slots: u64) {
        let now = self.now();
        let line = self.until(200, |line| {
            line.slot > now + 1 + slots || (line.slot > now + 1 && line.is_whole())
        });
        assert!(line.is_whole(), "{line:?}");
    }

    /// Waits for a successful end that leaves no process. Returns the remaining lines and standard error.
    pub(crate) fn finish(mut self) -> (Vec<Line>, String) {
        let lines: Vec<_> = std::iter::from_fn(|| self.next_line()).collect();
        let status = self.launcher.0.wait().unwrap();
        let stderr = self.stderr();
        assert!(status.success(), "{status}: {stderr}");
        assert_eq!(processes_using(&self.dir), [0; 0]);
        (lines, stderr)
    }

    /// Ctrl-C, which a terminal sends to the whole foreground group.
    pub(crate) fn interrupt(self) -> String {
        signal("INT", &format!("-{}", self.launcher.0.id()));
        self.finish().1
    }

    fn stderr(&mut self) -> String {
        let mut text = String::new();
        self.launcher
            .0
            .stderr
            .take()
            .unwrap()
            .read_to_string(&mut text)
            .unwrap();
        text
    }

    pub(crate) fn operators(&self) -> &[Value] {
        self.manifest["operators"].as_array().unwrap()
    }

    pub(crate) fn text(&self, operator: usize, field: &str) -> &str {
        self.operators()[operator][field].as_str().unwrap()
    }

    pub(crate) fn pid(&self, operator: usize, role: &str) -> u64 {
        self.operators()[operator]["processes"][role]["pid"]
            .as_u64()
            .unwrap()
    }

    pub(crate) fn kill(&self, operator: usize, role: &str) {
        let pid = self.pid(operator, role);
        signal("KILL", &pid.to_string());
        wait_for("the process to go", || {
            (!Path::new(&format!("/proc/{pid}")).exists()).then_some(())
        });
    }

    pub(crate) fn command(&self, operator: usize, role: &str) -> Command {
        let argv = self.operators()[operator]["processes"][role]["argv"]
            .as_array()
            .unwrap();
        let mut command = Command::new(argv[0].as_str().unwrap());
        command
            .args(argv[1..].iter().map(|argument| argument.as_str().unwrap()))
            .stdin(Stdio::null());
        command
    }

    pub(crate) fn restart(&self, operator: usize, role: &str) -> Running {
        spawn(&mut self.command(operator, role))
    }

    pub(crate) fn log(&self, operator: usize, role: &str) -> String {
        fs::read_to_string(
            self.dir
                .join(format!("operator-{operator}/{role}/{role}.log")),
        )
        .unwrap()
    }

    pub(crate) fn ssz(&self, path: &str) -> Vec<u8> {
        let request = client()
            .get(format!("{}{path}", self.text(0, "beacon_api")))
            .header("accept", "application/octet-stream");
        request
            .send()
            .unwrap()
            .error_for_status()
            .unwrap()
            .bytes()
            .unwrap()
            .into()
    }

    /// The `data` of a beacon node's answer, if it gives one.
    pub(crate) fn get(&self, operator: usize, path: &str) -> Option<Value> {
        fetch(&format!("{}{path}", self.text(operator, "beacon_api")))
    }

    pub(crate) fn post(
        &self,
        operator: usize,
        path: &str,
        body: &impl serde::Serialize,
    ) -> (u16, Value) {
        answer(
            client()
                .post(format!("{}{path}", self.text(operator, "beacon_api")))
                .json(body),
        )
    }

    pub(crate) fn now(&self) -> u64 {
        self.testnet().clock().now().0
    }

    pub(crate) fn addresses(&self, field: &str) -> Vec<std::net::SocketAddr> {
        self.operators()
            .iter()
            .map(|operator| operator[field].as_str().unwrap().parse().unwrap())
            .collect()
    }

    pub(crate) fn gateway_status(&self, operator: usize) -> Value {
        let token = fs::read_to_string(
            self.dir
                .join(format!("operator-{operator}/gateway/api-token.txt")),
        )
        .unwrap();
        let url = format!(
            "{}/wonderboom/v1/gateway/status",
            self.text(operator, "gateway_api")
        );
        answer(client().get(url).bearer_auth(token.trim())).1["data"].take()
    }

    pub(crate) fn slashed(&self, operator: usize) -> Vec<u64> {
        let validators = self
            .get(operator, "/eth/v1/beacon/states/head/validators")
            .unwrap();
        let slashed = validators
            .as_array()
            .unwrap()
            .iter()
            .filter(|it| it["validator"]["slashed"] == true);
        slashed.map(|it| number(&it["index"])).collect()
    }

    pub(crate) fn testnet(&self) -> environment::Testnet {
        environment::Testnet::open(&self.dir.join("testnet")).unwrap()
    }

    /// A process's command line, with another value for one flag.
    pub(crate) fn command_with(
        &self,
        operator: usize,
        role: &str,
        flag: &str,
        value: &str,
    ) -> Command {
        let old = self.command(operator, role);
        let mut arguments: Vec<_> = old.get_args().collect();
        let place = arguments
            .iter()
            .position(|argument| *argument == flag)
            .unwrap();
        arguments[place + 1] = value.as_ref();
        let mut command = Command::new(BINARY);
        command.args(arguments);
        command
    }
}

/// The status, and the body if it is JSON.
pub(crate) fn answer(request: reqwest::blocking::RequestBuilder) -> (u16, Value) {
    let response = request.send().unwrap();
    (
        response.status().as_u16(),
        response.json().unwrap_or_default(),
    )
}

/// The `data` at a URL, if there is any yet.
pub(crate) fn fetch(url: &str) -> Option<Value> {
    Some(
        client()
            .get(url)
            .send()
            .ok()?
            .error_for_status()
            .ok()?
            .json::<Value>()
            .ok()?["data"]
            .take(),
    )
}

pub(crate) fn spawn(command: &mut Command) -> Running {
    Running(
        command
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap(),
    )
}

/// Runs a command to its successful end, and returns its standard output.
#[track_caller]
pub(crate) fn run(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(
        output.status.success(),
        "{command:?}: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

/// The binary, run in `dir`.
pub(crate) fn wonderboom_in(dir: &Path, arguments: &str) -> Command {
    let mut command = Command::new(BINARY);
    command.args(arguments.split_whitespace()).current_dir(dir);
    command
}

/// Node.js, run in the folder of the test tools.
pub(crate) fn node_js(script: &str) -> Command {
    let tools = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/tools");
    assert!(
        tools.join("node_modules").exists(),
        "the test tools are not installed: run `make tools`"
    );
    let mut command = Command::new("node");
    command.arg(script).current_dir(tools);
    command
}

/// Ports that are free now, and below those that outgoing connections get.
pub(crate) fn free_ports<const N: usize>() -> [u16; N] {
    let first = 30_000 + (std::process::id() % 2000) as u16;
    let mut listeners =
        (first..).filter_map(|port| std::net::TcpListener::bind(("127.0.0.1", port)).ok());
    [(); N]
        .map(|()| listeners.next().unwrap())
        .map(|listener| listener.local_addr().unwrap().port())
}

pub(crate) fn client() -> reqwest::blocking::Client {
    reqwest::blocking::Client::builder()
        .no_proxy()
        .tls_certs_only([])
        .build()
        .unwrap()
}

pub(crate) fn number(value: &Value) -> u64 {
    value.as_str().unwrap().parse().unwrap()
}

pub(crate) fn signal(name: &str, target: &str) {
    assert!(
        Command::new("bash")
            .args(["-c", r#"kill -s "$0" -- "$1""#, name, target])
            .status()
            .unwrap()
            .success()
    );
}

/// `field` is a line of `/proc/PID/status`.
pub(crate) fn memory_kib(pid: u64, field: &str) -> u64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    status
        .lines()
        .find_map(|line| {
            line.strip_prefix(field)?
                .strip_suffix(" kB")?
                .trim_start_matches([':', ' ', '\t'])
                .parse()
                .ok()
        })
        .unwrap()
}

/// The processes whose command line names this directory.
pub(crate) fn processes_using(dir: &Path) -> Vec<u32> {
    let names_dir = |pid: &u32| {
        fs::read(format!("/proc/{pid}/cmdline"))
            .is_ok_and(|line| String::from_utf8_lossy(&line).contains(dir.to_str().unwrap()))
    };
    fs::read_dir("/proc")
        .unwrap()
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
        .filter(names_dir)
        .collect()
}
