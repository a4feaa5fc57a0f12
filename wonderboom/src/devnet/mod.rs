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
use censorship::Attack;
use clap::value_parser;
use environment::{Pipeline, Testnet};
use tree::Shape;
use types::Slot;

use self::children::Children;
use self::datadir::DevnetDir;
use self::follow::Follower;
use self::operator::{Faction, Operator};
use crate::attack::attack_parser;
use crate::fraction::Fraction;
use crate::genesis::NetworkArgs;
use crate::shutdown;

/// What deriving a key takes on one slow core.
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
    /// The share of the stake that colludes. The last operator holds it, and censors the first
    #[arg(long, value_name = "FRACTION", default_value = "0")]
    byzantine: Fraction,
    /// What the faulty validators do: one of the adversaries of `wonderboom attack` [default: rival-heads]
    #[arg(long, value_name = "NAME", value_parser = attack_parser(), hide_possible_values = true)]
    attack: Option<Attack>,
    /// Stop after this slot [default: run until Ctrl-C]
    #[arg(long, value_name = "SLOT", value_parser = value_parser!(u64).range(1..))]
    slots: Option<u64>,
    /// Where to keep the network, its databases and its logs. A network that is there is resumed
    /// [default: a new temporary directory]
    #[arg(long, value_name = "DIR")]
    datadir: Option<PathBuf>,
    /// The Beacon API port of the first operator; the others count up from it [default: any free ports]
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
}

impl Args {
    fn faction(&self) -> Result<Option<Faction>, String> {
        let attack = self.attack.unwrap_or(Attack::STRONGEST);
        let validators = self.network.validators;
        let faulty = attack.faulty_count(validators, self.byzantine.share());
        let honest_operators = u64::from(self.nodes) - 1;
        let fault = match () {
            () if self.byzantine.share() == 0.0 && self.attack.is_none() => return Ok(None),
            () if faulty == 0 => "an attack needs a --byzantine share of at least one validator",
            () if honest_operators == 0 => {
                "--byzantine needs at least two --nodes: an honest one and the faulty one"
            }
            () if validators - faulty < honest_operators => {
                "--byzantine leaves fewer honest validators than honest operators"
            }
            () if !attack.can_run_live() => {
                "a devnet's faulty validators are fixed and its blocks are prompt, so only `wonderboom attack` can run this control"
            }
            () if attack.crowds_a_region() && !self.network.regions => {
                "--attack crowd-region needs --regions"
            }
            () => {
                return Ok(Some(Faction {
                    attack,
                    validators: faulty,
                }));
            }
        };
        Err(fault.into())
    }
}

pub(crate) async fn run(mut args: Args) -> Result<()> {
    if u64::from(args.nodes) > args.network.validators {
        crate::usage_error(format!(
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
    let faction = args
        .faction()
        .unwrap_or_else(|fault| crate::usage_error(fault));
    if let Some(faction) = faction.filter(|faction| faction.attack.is_against_the_consolidated()) {
        args.network.consolidated = args.network.validators - faction.validators;
    }
    args.network.ask_engines().await?;
    let stop = shutdown::requested()?;
    let mut children = Children::default();
    // The datadir stays locked until every process is gone.
    let mut dir = None;
    let outcome = tokio::select! {
        () = stop => Ok(()),
        outcome = launch_and_follow(&args, faction, &mut dir, &mut children) => outcome,
    };
    children.stop().await;
    outcome
}

async fn launch_and_follow(
    args: &Args,
    faction: Option<Faction>,
    dir: &mut Option<DevnetDir>,
    children: &mut Children,
) -> Result<()> {
    let locked = args.datadir.as_deref().map(DevnetDir::lock).transpose()?;
    let (addresses, reserved) = addresses::choose(args.nodes, args.http_port, args.metrics)?;
    let listener =
        api::server::bind(([127, 0, 0, 1], args.dashboard_port.unwrap_or(0)).into()).await?;
    let dashboard = format!("http://{}{}", listener.local_addr()?, dashboard::PATH);
    let dir = &*dir.insert(locked.map_or_else(DevnetDir::temporary, Ok)?);
    let operators = Operator::all(dir, addresses, &args.network, args.offline, faction);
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
    describe(args, &testnet.config, dir, &operators);
    say!("Dashboard  {dashboard}");
    tokio::spawn(api::server::serve(listener, overview::routes(&operators)?));

    drop(reserved);
    let processes = children.start(dir, &operators)?;
    let follower = Follower::new(&operators, &testnet)?;
    say!("Starting {} processes", operators.len() * 3);
    let patience = Duration::from_secs(
        60 + 10 * start_up_seconds(nodes, SLOW_KEY * args.network.validators as u32),
    );
    tokio::select! {
        death = children.next_death() => anyhow::bail!("{death}"),
        ready = tokio::time::timeout(patience, follower.wait_until_ready()) => {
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
        outcome = follower.follow(first, last, args.json) => outcome,
        never = children.report_deaths() => match never {},
    }
}

/// Time for the validator clients to derive their keys, and for each operator to decompress them all.
/// `keys` is what deriving them once takes.
fn start_up_seconds(nodes: u32, keys: Duration) -> u64 {
    2 + (keys * (125 + 35 * nodes) / 100 + Duration::from_millis(50) * nodes).as_secs()
}

fn describe(args: &Args, config: &types::Config, dir: &DevnetDir, operators: &[Operator]) {
    let validators = args.network.validators;
    let offline = match validators
        - operators
            .iter()
            .map(|it| it.online.end - it.online.start)
            .sum::<u64>()
    {
        0 => String::new(),
        count => format!(" ({count} offline)"),
    };
    say!(
        "Network    {validators} validators{offline}, {} preset, {} s slots",
        config.preset_base,
        config.slot_duration_ms / 1000
    );
    if let Some(slot) = Pipeline::fork_slot(config).filter(|slot| *slot > Slot(0)) {
        say!("Fork       Fulu until slot {slot}, then Wonderboom");
    }
    let fanout = tree::choose_fanout(validators as u32, config);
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
