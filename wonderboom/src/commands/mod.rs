//! An operator's commands, one file or folder each. The rest are in `lab::commands`.

mod beacon_node;
mod completions;
mod devnet;
mod gateway;
mod genesis;
mod slashing_protection;
mod transition;
mod validator_client;

use anyhow::Result;

use crate::runtime::block_on;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Start a local network and follow it
    #[command(
        after_help = "Examples:\n  wonderboom devnet --slot-seconds 2\n  wonderboom devnet --preset minimal --validators 256 --slot-seconds 2 --fork-epoch 4"
    )]
    Devnet(devnet::Args),
    /// Run a beacon node
    #[command(visible_alias = "bn")]
    #[command(
        after_help = "Example:\n  wonderboom bn --testnet-dir net --datadir bn --listen-address 127.0.1.1 --dashboard"
    )]
    BeaconNode(beacon_node::Args),
    /// Run a validator client
    #[command(visible_alias = "vc")]
    #[command(
        after_help = "Example:\n  wonderboom vc --testnet-dir net --datadir vc --devnet-keys 0..1024 --gateway-token-file gw/api-token.txt --init-slashing-protection"
    )]
    ValidatorClient(validator_client::Args),
    /// Run a gateway
    #[command(visible_alias = "gw")]
    #[command(
        after_help = "Example:\n  wonderboom gw --testnet-dir net --datadir gw --listen-address 127.0.2.1 --boot-nodes 127.0.1.1:9000"
    )]
    Gateway(gateway::Args),
    /// Write a testnet directory, and keystores for its devnet keys
    #[command(
        after_help = "Example:\n  wonderboom genesis --testnet-dir net --validators 1024 --slot-seconds 2"
    )]
    Genesis(genesis::Args),
    /// Import or export signing history, in the format of EIP-3076
    #[command(subcommand)]
    #[command(
        after_help = "Example:\n  wonderboom slashing-protection export history.json --testnet-dir net --datadir vc"
    )]
    SlashingProtection(slashing_protection::Command),
    /// Apply signed blocks to a state, checking their signatures and state roots
    #[command(
        after_help = "Example:\n  wonderboom transition --preset minimal --pre pre.ssz --out post.ssz block.ssz"
    )]
    Transition(transition::Args),
    /// Print a shell's completion script
    #[command(
        after_help = "Example:\n  wonderboom completions bash > ~/.local/share/bash-completion/completions/wonderboom"
    )]
    Completions { shell: clap_complete::Shell },
}

impl Command {
    pub(crate) fn run(self) -> Result<()> {
        match self {
            Self::Devnet(args) => block_on(devnet::run(args)),
            Self::BeaconNode(args) => beacon_node::run(args),
            Self::ValidatorClient(args) => validator_client::run(args),
            Self::Gateway(args) => gateway::run(args),
            Self::Genesis(args) => block_on(genesis::run(args)),
            Self::SlashingProtection(command) => slashing_protection::run(&command),
            Self::Transition(args) => transition::run(&args),
            Self::Completions { shell } => completions::run(shell),
        }
    }
}
