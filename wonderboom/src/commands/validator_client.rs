//! `wonderboom validator-client`.

use std::ops::Range;
use std::path::PathBuf;

use anyhow::Result;
use api::Url;
use types::{Address, Region, Root};
use validator_client::Directories;

use crate::args::process::{GATEWAY_API, OwnNodeArgs, ProcessArgs};
use crate::args::range::parse_range;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    process: ProcessArgs,
    /// Which of the publicly known devnet keys to use: 0..4096 is the first 4096
    #[arg(long, value_name = "FROM..TO", value_parser = parse_range)]
    devnet_keys: Option<Range<u64>>,
    /// A directory of EIP-2335 keystores, as the deposit CLI or Lighthouse writes it
    #[arg(long, value_name = "DIR")]
    validators_dir: Option<PathBuf>,
    /// A password file for each of those keys, named 0xPUBKEY [default: `secrets` beside
    /// --validators-dir]
    #[arg(long, value_name = "DIR", requires = "validators_dir")]
    secrets_dir: Option<PathBuf>,
    /// The password of every keystore that has none of its own
    #[arg(long, value_name = "FILE", requires = "validators_dir")]
    password_file: Option<PathBuf>,
    #[command(flatten)]
    node: OwnNodeArgs,
    /// The HTTP API of this operator's gateway
    #[arg(long, value_name = "URL", default_value = GATEWAY_API, value_parser = api::parse_url)]
    gateway: Url,
    /// The api-token.txt from the gateway's datadir, or a copy of it
    #[arg(long, value_name = "FILE")]
    gateway_token_file: PathBuf,
    /// Start with empty slashing protection if there is none. Safe only for keys that have never
    /// signed
    #[arg(long)]
    init_slashing_protection: bool,
    /// Register the validators in this region, as in 2.7.1, or take them out of theirs with 0
    #[arg(long)]
    region: Option<Region>,
    /// Who gets the fees of these validators' blocks [default: the beacon node's choice]
    #[arg(long, value_name = "ADDRESS")]
    suggested_fee_recipient: Option<Address>,
    /// Up to 32 bytes of text for these validators' blocks
    #[arg(long, value_name = "TEXT", value_parser = parse_graffiti)]
    graffiti: Option<Root>,
    /// Serve the Keymanager API, behind the token in the datadir's api-token.txt
    #[arg(long)]
    http: bool,
    /// The port of the Keymanager API
    #[arg(long, value_name = "PORT", default_value_t = 5062, requires = "http")]
    http_port: u16,
}

fn parse_graffiti(text: &str) -> Result<Root, String> {
    if text.len() <= 32 {
        Ok(Root::right_padding_from(text.as_bytes()))
    } else {
        Err(format!(
            "it takes {} bytes, and there is room for 32",
            text.len()
        ))
    }
}

pub(crate) fn run(args: Args) -> Result<()> {
    let directories = |validators: PathBuf| Directories {
        secrets: Some(args.secrets_dir.unwrap_or(validators.join("../secrets"))),
        password_file: args.password_file,
        validators,
    };
    let options = validator_client::Options {
        devnet_keys: args.devnet_keys,
        keystores: args.validators_dir.map(directories),
        beacon_nodes: args.node.beacon_nodes,
        gateway: args.gateway,
        gateway_token_file: args.gateway_token_file,
        init_slashing_protection: args.init_slashing_protection,
        region: args.region,
        fee_recipient: args.suggested_fee_recipient.unwrap_or_default(),
        graffiti: args.graffiti.unwrap_or_default(),
        keymanager_address: args
            .http
            .then_some((args.process.http_address, args.http_port).into()),
        metrics_address: args.process.metrics_address(5064),
    };
    args.process.run("validator_client", |env| {
        Ok(validator_client::run(env, options))
    })
}
