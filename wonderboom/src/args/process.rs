//! The flags that an operator's three processes share, and starting a process with them.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use anyhow::Result;
use api::Url;
use environment::{Environment, LibraryFilter, Process};
use network::{BootEntry, DiscoveryOptions};
use slog::{Level, crit, info};

use crate::shutdown;

/// Where a gateway serves its own operator by default.
pub(crate) const GATEWAY_API: &str = "http://127.0.0.1:5072";

/// The directories, logging and listening addresses of any process.
#[derive(clap::Args)]
pub(crate) struct ProcessArgs {
    /// The network's directory, with config.yaml and genesis.ssz
    #[arg(long, value_name = "DIR")]
    testnet_dir: PathBuf,
    /// Where this process keeps its data and its log
    #[arg(long, value_name = "DIR")]
    datadir: PathBuf,
    /// The least important messages to log: error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info", value_parser = parse_level)]
    debug_level: Level,
    /// The IP address of the HTTP API
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    pub(crate) http_address: IpAddr,
    /// Serve Prometheus metrics at /metrics
    #[arg(long)]
    metrics: bool,
    /// The IP address of the metrics
    #[arg(
        long,
        value_name = "IP",
        default_value = "127.0.0.1",
        requires = "metrics"
    )]
    metrics_address: IpAddr,
    /// The port of the metrics [default: 5054 for a beacon node, 5064 for a validator client, 5074
    /// for a gateway]
    #[arg(long, value_name = "PORT", requires = "metrics")]
    metrics_port: Option<u16>,
}

/// How a beacon node or a gateway finds its peers.
#[derive(clap::Args)]
pub(crate) struct PeerArgs {
    /// The IP address for peers. Outgoing connections come from it too
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    pub(crate) listen_address: IpAddr,
    /// Nodes to start from, beside those in the testnet directory: ENRs, IP:PORT, HOST:PORT or
    /// multiaddresses, with commas between
    #[arg(long, value_name = "NODES", value_delimiter = ',')]
    boot_nodes: Vec<BootEntry>,
    /// The UDP port for discovery [default: the number of --port]
    #[arg(long, value_name = "PORT")]
    discovery_port: Option<u16>,
    /// The IP address to advertise in discovery [default: --listen-address]
    #[arg(long, value_name = "IP")]
    enr_address: Option<IpAddr>,
    /// Connect only to boot nodes that are given by address
    #[arg(long, conflicts_with_all = ["discovery_port", "enr_address"])]
    disable_discovery: bool,
    /// Also log libp2p's and discv5's own events: a level (error, warn, info, debug), or a list
    /// such as info,libp2p_gossipsub=debug,discv5=off
    #[arg(long, value_name = "FILTER")]
    log_libraries: Option<LibraryFilter>,
}

/// How a validator client or a gateway reaches its operator's beacon nodes.
#[derive(clap::Args)]
pub(crate) struct OwnNodeArgs {
    /// The HTTP APIs of this operator's beacon nodes, with commas between. The first that works is
    /// used
    #[arg(long, value_name = "URLS", default_value = "http://127.0.0.1:5052", value_delimiter = ',', value_parser = api::parse_url)]
    pub(crate) beacon_nodes: Vec<Url>,
}

fn parse_level(text: &str) -> Result<Level, &'static str> {
    text.parse()
        .map_err(|()| "the levels are error, warn, info and debug")
}

impl PeerArgs {
    /// Applies `--log-libraries`. It must be called before the network starts.
    pub(crate) fn start_library_logs(&self, env: &Environment) -> Result<()> {
        if let Some(filter) = &self.log_libraries {
            environment::log_libraries(&env.log, filter.clone())?;
        }
        Ok(())
    }

    /// The boot nodes are those from the command line, and then those in the testnet directory.
    pub(crate) fn settings(&self, env: &Environment) -> Result<network::Settings> {
        let listed = BootEntry::listed_in(env.testnet.dir())?;
        // A genesis generator may have listed a public node that the operator does not know of.
        if !listed.is_empty() {
            info!(env.log, "Using the boot nodes that the testnet directory lists";
                "count" => listed.len());
        }
        let mut settings = network::Settings::default();
        settings.boot_nodes = [self.boot_nodes.clone(), listed].concat();
        Ok(settings)
    }

    pub(crate) fn discovery(&self) -> Option<DiscoveryOptions> {
        (!self.disable_discovery).then_some(DiscoveryOptions {
            port: self.discovery_port,
            advertised: self.enr_address,
        })
    }
}

impl ProcessArgs {
    pub(crate) fn metrics_address(&self, default_port: u16) -> Option<SocketAddr> {
        self.metrics.then_some(
            (
                self.metrics_address,
                self.metrics_port.unwrap_or(default_port),
            )
                .into(),
        )
    }

    /// Opens the datadir and the log under `name`, and runs the process until it fails or is told
    /// to stop.
    pub(crate) fn run(
        &self,
        name: &str,
        process: impl FnOnce(&Environment) -> Result<Process<'_>>,
    ) -> Result<()> {
        let env = Environment::open(
            name,
            &self.testnet_dir,
            &self.datadir,
            self.debug_level,
            !shutdown::is_supervised(),
        )?;
        let result = crate::runtime::block_on(async {
            tokio::select! {
                () = shutdown::requested()? => Ok(()),
                result = process(&env)? => result,
            }
        });
        match &result {
            Ok(()) => info!(env.log, "Stopped"),
            Err(error) => crit!(env.log, "Stopped"; "error" => format!("{error:#}")),
        }
        result
    }
}
