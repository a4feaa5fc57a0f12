//! `wonderboom slashing-protection`: moving signing history between clients.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use environment::{Environment, read_text, write_atomically};
use slashing_protection::Interchange;
use validator_client::open_slashing_protection;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Add an EIP-3076 file's history to a validator client's, which is made if there is none
    Import(Args),
    /// Write a validator client's history as an EIP-3076 file
    Export(Args),
}

#[derive(clap::Args)]
pub(crate) struct Args {
    file: PathBuf,
    /// The network's directory, with config.yaml and genesis.ssz
    #[arg(long, value_name = "DIR")]
    testnet_dir: PathBuf,
    /// The validator client's datadir. The client must not be running
    #[arg(long, value_name = "DIR")]
    datadir: PathBuf,
}

pub(crate) fn run(command: &Command) -> Result<()> {
    let (Command::Import(args) | Command::Export(args)) = command;
    let file = args.file.display();
    let open = || {
        Environment::open(
            "validator_client",
            &args.testnet_dir,
            &args.datadir,
            slog::Level::Info,
            false,
        )
    };
    if let Command::Import(_) = command {
        let interchange = Interchange::from_json(&read_text(&args.file)?)
            .with_context(|| format!("cannot import {file}"))?;
        let env = open()?;
        let theirs = interchange.genesis_validators_root();
        let count = interchange.keys().len();
        // An empty database that a failed import left behind would let the keys sign anything.
        let ours = env.testnet.genesis_validators_root;
        ensure!(
            theirs == ours,
            "cannot import {file}: its genesis validators root is {theirs}, but this network's is {ours}"
        );
        open_slashing_protection(&env, true)?
            .import(interchange)
            .with_context(|| format!("cannot import {file}"))?;
        say!("Imported the history of {count} keys.");
    } else {
        let interchange = open_slashing_protection(&open()?, false)?.export(|_| true)?;
        write_atomically(
            &args.file,
            (serde_json::to_string_pretty(&interchange)? + "\n").as_bytes(),
            0o600,
        )?;
        say!(
            "Wrote the history of {} keys to {file}.",
            interchange.keys().len()
        );
    }
    Ok(())
}
