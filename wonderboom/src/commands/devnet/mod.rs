//! `wonderboom devnet`: a network of real processes on this machine.
//!
//! The launcher tells each process its own addresses and some beacon nodes to boot from. It never
//! tells anyone where a gateway is.

mod addresses;
mod children;
mod datadir;
mod follow;
mod operator;
mod overview;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use clap::value_parser;
use environment::{Testnet, wonderboom_fork_slot};
use tree::Shape;
use types::Slot;

use self::children::Children;
use self::datadir::DevnetDir;
use self::follow::Follower;
use self::operator::Operator;
use crate::args::fraction::Fraction;
use crate::args::network::NetworkArgs;
use crate::lab::args::{DevnetLabArgs, FaultyOperator};
use crate::shutdown;

/// The time to derive one key on a slow core.
const SLOW_KEY: Duration = Duration::from_micros(300);

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    network: NetworkArgs,
    /// The number of operators, each with a beacon node, a validator client and a gateway
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = value_parser!(u8).range(1..=addresses::MAX_OPERATORS))]
    nodes: u8,
    /// The share of validators that neither vote, aggregate nor propose, as 0.25, 25% or 1/4
    #[arg(long, value_name = "FRACTION", default_value = "0")]
    offline: Fraction,

    /// Stop after this slot [default: run until Ctrl-C]
    #[arg(long, value_name = "SLOT", value_parser = value_parser!(u64).range(1..))]
    slots: Option<u64>,
    /// Where to keep the network, its databases and its logs. A network that is there is resumed
    /// [default: a new temporary directory]
    #[arg(long, value_name = "DIR")]
    datadir: Option<PathBuf>,
    /// The Beacon API port of the first operator; the others count up from it [default: any free
    /// ports]
    #[arg(long, value_name = "PORT", value_parser = value_parser!(u16).range(1..))]
    http_port: Option<u16>,
    /// The port of the dashboard [default: any free port]
    #[arg(long, value_name = "PORT", value_parser = value_parser!(u16).range(1..))]
    dashboard_port: Option<u16>,
    /// Serve Prometheus metrics from every process, at the addresses in devnet.json
    #[arg(long)]
    metrics: bool,
    /// Print a line of JSON for each slot, and nothing else on standard output
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    lab: DevnetLabArgs,
}

pub(crate) async fn run(mut args: Args) -> Result<()> {
    if u64::from(args.nodes) > args.network.validators {
        crate::args::usage_error(format!(
            "--nodes {} needs at least as many --validators, not {}",
            args.nodes, args.network.validators
        ));
    }
    args.network.engines.expect_count(
        args.nodes.into(),
        &format!(
            "each of the {} --nodes needs an execution client of its own",
            args.nodes
        ),
    );
    let faulty = args
        .lab
        .faulty_operator(&args.network, args.nodes)
        .unwrap_or_else(|message| crate::args::usage_error(message.into()));
    if let Some(faulty) = faulty
        && faulty.attack.targets_consolidated_validators()
    {
        args.network.consolidated = args.network.validators - faulty.validators;
    }
    args.network.ask_engines().await?;
    let stop = shutdown::requested()?;
    let mut children = Children::default();
    // The datadir stays locked until every process is gone.
    let mut dir = None;
    let result = tokio::select! {
        () = stop => Ok(()),
        result = launch_and_follow(&args, faulty, &mut dir, &mut children) => result,
    };
    children.stop().await;
    result
}

async fn launch_and_follow(
    args: &Args,
    faulty: Option<FaultyOperator>,
    dir: &mut Option<DevnetDir>,
    children: &mut Children,
) -> Result<()> {
    let locked = args.datadir.as_deref().map(DevnetDir::lock).transpose()?;
    let (addresses, reserved) = addresses::choose(args.nodes, args.http_port, args.metrics)?;
    let listener =
        api::server::bind(([127, 0, 0, 1], args.dashboard_port.unwrap_or(0)).into()).await?;
    let dashboard = format!("http://{}{}", listener.local_addr()?, dashboard::PATH);
    let dir = &*dir.insert(locked.map_or_else(DevnetDir::temporary, Ok)?);
    let operators = Operator::all(dir, addresses, &args.network, args.offline, faulty);
    let is_resumed = Testnet::exists(&dir.testnet_dir());
    let nodes = args.nodes.into();
    let testnet = dir
        .open_network(&args.network, &operators, move |keys| {
            start_up_seconds(nodes, keys)
        })
        .await?;
    let clock = testnet.clock();
    let last = args.slots.map(Slot);
    let first = if is_resumed {
        clock.now().saturating_add(1)
    } else {
        Slot(1)
    };
    ensure!(
        last.is_none_or(|last| last >= first),
        "the network in this datadir is at slot {} already, past --slots",
        clock.now()
    );
    print_summary(args, &testnet.config, dir, &operators);
    say!("Dashboard  {dashboard}");
    tokio::spawn(api::server::serve(listener, overview::routes(&operators)?));

    // Releases the ports, for the child processes to bind.
    drop(reserved);
    let processes = children.start(dir, &operators)?;
    let follower = Follower::new(&operators, &testnet)?;
    say!("Starting {} processes", operators.len() * 3);
    let start_up_timeout = Duration::from_secs(
        60 + 10 * start_up_seconds(nodes, SLOW_KEY * args.network.validators as u32),
    );
    tokio::select! {
        exit = children.next_exit() => anyhow::bail!("{exit}"),
        ready = tokio::time::timeout(start_up_timeout, follower.wait_until_ready()) => {
            ready.with_context(|| format!("the processes did not find each other; their logs are in {}", dir.path().display()))?;
        }
    }
    dir.write_manifest(&testnet, &dashboard, &operators, processes)?;
    say!(
        "All {} processes are up. Slot {} begins in {} s.\n",
        operators.len() * 3,
        clock.now().0 + 1,
        clock.until(clock.now().saturating_add(1), 0).as_secs()
    );

    tokio::select! {
        result = follower.follow(first, last, args.json) => result,
        never = children.report_exits() => match never {},
    }
}

/// The time for the validator clients to derive their keys, and for each operator to decompress all
/// public keys. `keys` is the time that deriving all keys once takes.
fn start_up_seconds(nodes: u32, keys: Duration) -> u64 {
    2 + (keys * (125 + 35 * nodes) / 100 + Duration::from_millis(50) * nodes).as_secs()
}

fn print_summary(args: &Args, config: &types::Config, dir: &DevnetDir, operators: &[Operator]) {
    let validators = args.network.validators;
    let online: u64 = operators
        .iter()
        .map(|operator| operator.online.end - operator.online.start)
        .sum();
    let offline = match validators - online {
        0 => String::new(),
        count => format!(" ({count} offline)"),
    };
    say!(
        "Network    {validators} validators{offline}, {} preset, {} s slots",
        config.preset_base,
        config.slot_duration_ms / 1000
    );
    if let Some(slot) = wonderboom_fork_slot(config).filter(|slot| *slot > Slot(0)) {
        say!("Fork       Fulu until slot {slot}, then Wonderboom");
    }
    let fanout = tree::compute_fanout(validators as u32, config);
    if let Some(shape) = Shape::new(validators as u32, fanout) {
        let widths: Vec<_> = shape.widths().iter().map(u32::to_string).collect();
        say!(
            "Tree       fanout {fanout}, depth {}: {} committees, then the proposer",
            shape.depth(),
            widths.join(" > ")
        );
    }
    say!("Datadir    {}", dir.path().display());
    for operator in operators {
        let Operator {
            number,
            validators,
            addresses,
            ..
        } = operator;
        let region = operator
            .region
            .map(|region| format!(", region {region}"))
            .unwrap_or_default();
        let attack = operator
            .attack
            .as_ref()
            .map(|(attack, _)| format!(", attack {}", attack.name))
            .unwrap_or_default();
        say!(
            "Operator {number} API {}, gateway {}, validators {validators:?}{region}{attack}",
            operator.beacon_api(),
            addresses.gateway
        );
    }
}
